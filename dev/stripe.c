#include "dev/stripe.h"

#include "base/checksum.h"

#include <errno.h>

void stripe_encode(struct encoder *out, const struct stripe *stripe)
{
    encode_varint(out, stripe->bytes);
    if (stripe->bytes == 0)
        return;
    encode_u64(out, stripe->checksum);
    uint64_t previous = 0;
    for (uint32_t i = 0; i < stripe_blocks(stripe); i++) {
        const uint64_t step = stripe->blocks[i] - previous;
        encode_varint(out, step << 1 ^ (0 - (step >> 63)));
        previous = stripe->blocks[i];
    }
}

void stripe_decode(struct decoder *in, const struct volume *volume, struct stripe *stripe)
{
    *stripe = (struct stripe){.bytes = decode_bounded(in, STRIPE_BYTES_MAX)};
    if (stripe->bytes == 0)
        return;
    stripe->checksum = decode_u64(in);
    uint64_t block = 0;
    for (uint32_t i = 0; i < stripe_blocks(stripe); i++) {
        const uint64_t zigzag = decode_varint(in);
        block += zigzag >> 1 ^ (0 - (zigzag & 1));
        stripe->blocks[i] = block;
        if (!volume_holds(volume, block))
            decoder_fail(in);
    }
}

struct transfer *stripe_transfer(struct volume *volume, const struct stripe *stripe)
{
    return transfer_new(volume, stripe->blocks, stripe_blocks(stripe));
}

static uint64_t content_checksum(const struct transfer *transfer)
{
    return checksum(transfer->data, (size_t)(transfer->count - 1) * BLOCK_BYTES,
                    transfer->volume->seed);
}

void stripe_seal(struct stripe *stripe, struct transfer *transfer)
{
    assert(stripe->bytes > 0 && stripe->bytes <= STRIPE_BYTES_MAX);
    assert(transfer->count == stripe_blocks(stripe));
    const uint32_t data_blocks = transfer->count - 1;
    memset(transfer->data + stripe->bytes, 0,
           (size_t)transfer->count * BLOCK_BYTES - stripe->bytes);
    for (uint32_t i = 0; i < data_blocks; i++)
        parity_add(transfer_block(transfer, data_blocks), transfer_block(transfer, i));
    stripe->checksum = content_checksum(transfer);
}

int stripe_mend(const struct stripe *stripe, struct transfer *transfer, int32_t *mended)
{
    assert(transfer->count == stripe_blocks(stripe) && transfer->pending == 0);
    /* With one bad block, the XOR of them all is exactly the bits that are wrong in it. */
    static const uint8_t zeros[BLOCK_BYTES];
    uint8_t wrong[BLOCK_BYTES] = {0};
    for (uint32_t i = 0; i < transfer->count; i++)
        parity_add(wrong, transfer_block(transfer, i));

    *mended = -1;
    if (memcmp(wrong, zeros, BLOCK_BYTES) == 0)
        return content_checksum(transfer) == stripe->checksum ? 0 : -EBADMSG;
    for (uint32_t i = 0; i < transfer->count; i++) {
        parity_add(transfer_block(transfer, i), wrong);
        if (content_checksum(transfer) == stripe->checksum) {
            *mended = (int32_t)i;
            return 0;
        }
        parity_add(transfer_block(transfer, i), wrong);
    }
    return -EBADMSG;
}

int stripe_verify(const struct stripe *stripe, struct transfer *transfer, const char *what)
{
    int32_t mended;
    if (stripe_mend(stripe, transfer, &mended) < 0) {
        volume_note_damage(transfer->volume, what, stripe->blocks[0]);
        return transfer->result < 0 ? transfer->result : -EBADMSG;
    }
    if (mended >= 0)
        volume_note_repair(transfer->volume, stripe->blocks[mended]);
    return 0;
}
