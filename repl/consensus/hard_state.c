#include "repl/consensus/hard_state.h"

#include "base/checksum.h"
#include "dev/super.h"

#include <errno.h>

static const char magic[8] = {'L', 'A', 'P', 'S', 'E', 'V', 'O', 'T'};

enum {
    FIRST_BLOCK = 2,
    BODY_AT = 16,
    COPIES = 4
};

static void encode(const struct hard_state *hard_state, uint64_t seed, uint8_t *block)
{
    memset(block, 0, BLOCK_BYTES);
    struct encoder out = encoder_make(block + BODY_AT, BLOCK_BYTES - BODY_AT);
    encode_u64(&out, hard_state->serial);
    encode_u64(&out, hard_state->cluster);
    encode_u64(&out, hard_state->id);
    encode_u64(&out, hard_state->term);
    encode_u64(&out, hard_state->vote);
    encode_u64(&out, hard_state->floor);
    encode_u8(&out, hard_state->joining);
    encode_bytes(&out, hard_state->key, sizeof(hard_state->key));
    encode_bytes(&out, hard_state->address, sizeof(hard_state->address));
    encode_bytes(&out, hard_state->peer, sizeof(hard_state->peer));
    encode_u64(&out, hard_state->floor_term);

    out = encoder_make(block, BODY_AT);
    encode_bytes(&out, magic, sizeof(magic));
    encode_u64(&out, checksum(block + BODY_AT, BLOCK_BYTES - BODY_AT, seed));
}

static bool decode(const uint8_t *block, uint64_t seed, struct hard_state *hard_state)
{
    struct decoder in = decoder_make(block + sizeof(magic), BLOCK_BYTES - sizeof(magic));
    const uint64_t stored = decode_u64(&in);
    hard_state->serial = decode_u64(&in);
    hard_state->cluster = decode_u64(&in);
    hard_state->id = decode_u64(&in);
    hard_state->term = decode_u64(&in);
    hard_state->vote = decode_u64(&in);
    hard_state->floor = decode_u64(&in);
    hard_state->joining = decode_u8(&in);
    decode_copy(&in, hard_state->key, sizeof(hard_state->key));
    decode_copy(&in, hard_state->address, sizeof(hard_state->address));
    decode_copy(&in, hard_state->peer, sizeof(hard_state->peer));
    hard_state->floor_term = decode_u64(&in);
    return memcmp(block, magic, sizeof(magic)) == 0 &&
           stored == checksum(block + BODY_AT, BLOCK_BYTES - BODY_AT, seed) &&
           hard_state->id != 0 && hard_state->address[NET_ADDRESS_BYTES - 1] == '\0' &&
           hard_state->peer[NET_ADDRESS_BYTES - 1] == '\0';
}

int hard_state_read(struct volume *volume, struct hard_state *hard_state, struct error *error)
{
    static const uint64_t blocks[COPIES] = {FIRST_BLOCK, FIRST_BLOCK + 1,
                                            SUPER_MIRROR_BLOCK + FIRST_BLOCK,
                                            SUPER_MIRROR_BLOCK + FIRST_BLOCK + 1};
    struct transfer *copies = transfer_new(volume, blocks, COPIES);
    if (!copies)
        return error_system(error, -ENOMEM, "cannot read the member's hard state");
    const int read = transfer_run(copies, DEV_READ);
    const uint32_t unreadable = copies->unreadable;
    uint32_t found = 0; /* copies of the newest */
    for (uint32_t i = 0; i < COPIES; i++) {
        struct hard_state copy;
        if (!decode(transfer_block(copies, i), volume->seed, &copy))
            continue;
        if (found == 0 || copy.serial > hard_state->serial) {
            *hard_state = copy;
            found = 0;
        }
        found += copy.serial == hard_state->serial;
    }
    transfer_free(copies);

    /* An older hard state will not do: the member could vote twice in one term. */
    if (unreadable > 1)
        return error_system(error, read, "cannot read the member's hard state");
    if (found == 0)
        return error_set(error, -EBADMSG,
                         "the member's hard state is damaged; mkfs.lapsefs the device, then "
                         "'lapsefs cluster join' it again");
    const int rc = found == 1 && volume_writable(volume) ? hard_state_write(volume, hard_state) : 0;
    return rc < 0 ? error_system(error, rc, "cannot mend the member's hard state") : 0;
}

struct transfer *hard_state_transfer(struct volume *volume, const struct hard_state *hard_state)
{
    uint64_t blocks[2];
    super_locate(hard_state->serial, blocks);
    blocks[0] += FIRST_BLOCK;
    blocks[1] += FIRST_BLOCK;
    struct transfer *transfer = transfer_new(volume, blocks, 2);
    for (uint32_t i = 0; transfer && i < 2; i++)
        encode(hard_state, volume->seed, transfer_block(transfer, i));
    return transfer;
}

int hard_state_write(struct volume *volume, const struct hard_state *hard_state)
{
    struct transfer *transfer = hard_state_transfer(volume, hard_state);
    const int rc = transfer ? transfer_run(transfer, DEV_WRITE_SYNC) : -ENOMEM;
    transfer_free(transfer);
    return rc;
}
