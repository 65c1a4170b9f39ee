#include "repl/ballot.h"

#include "base/checksum.h"
#include "dev/super.h"

#include <errno.h>

static const char magic[8] = {'L', 'A', 'P', 'S', 'E', 'V', 'O', 'T'};

enum {
    FIRST_BLOCK = 2,
    BODY_AT = 16,
    COPIES = 4
};

static void encode(const struct ballot *ballot, uint64_t seed, uint8_t *block)
{
    memset(block, 0, BLOCK_BYTES);
    struct encoder out = encoder_make(block + BODY_AT, BLOCK_BYTES - BODY_AT);
    encode_u64(&out, ballot->serial);
    encode_u64(&out, ballot->cluster);
    encode_u64(&out, ballot->id);
    encode_u64(&out, ballot->term);
    encode_u64(&out, ballot->vote);
    encode_u64(&out, ballot->floor);
    encode_u8(&out, ballot->joining);
    encode_bytes(&out, ballot->key, sizeof(ballot->key));
    encode_bytes(&out, ballot->address, sizeof(ballot->address));
    encode_bytes(&out, ballot->peer, sizeof(ballot->peer));
    encode_u64(&out, ballot->floor_term);

    out = encoder_make(block, BODY_AT);
    encode_bytes(&out, magic, sizeof(magic));
    encode_u64(&out, checksum(block + BODY_AT, BLOCK_BYTES - BODY_AT, seed));
}

static bool decode(const uint8_t *block, uint64_t seed, struct ballot *ballot)
{
    struct decoder in = decoder_make(block + sizeof(magic), BLOCK_BYTES - sizeof(magic));
    const uint64_t stored = decode_u64(&in);
    ballot->serial = decode_u64(&in);
    ballot->cluster = decode_u64(&in);
    ballot->id = decode_u64(&in);
    ballot->term = decode_u64(&in);
    ballot->vote = decode_u64(&in);
    ballot->floor = decode_u64(&in);
    ballot->joining = decode_u8(&in);
    decode_copy(&in, ballot->key, sizeof(ballot->key));
    decode_copy(&in, ballot->address, sizeof(ballot->address));
    decode_copy(&in, ballot->peer, sizeof(ballot->peer));
    ballot->floor_term = decode_u64(&in);
    return memcmp(block, magic, sizeof(magic)) == 0 &&
           stored == checksum(block + BODY_AT, BLOCK_BYTES - BODY_AT, seed) && ballot->id != 0 &&
           ballot->address[NET_ADDRESS_BYTES - 1] == '\0' &&
           ballot->peer[NET_ADDRESS_BYTES - 1] == '\0';
}

int ballot_read(struct volume *volume, struct ballot *ballot, struct error *error)
{
    static const uint64_t blocks[COPIES] = {FIRST_BLOCK, FIRST_BLOCK + 1,
                                            SUPER_MIRROR_BLOCK + FIRST_BLOCK,
                                            SUPER_MIRROR_BLOCK + FIRST_BLOCK + 1};
    struct transfer *copies = transfer_new(volume, blocks, COPIES);
    if (!copies)
        return error_system(error, -ENOMEM, "cannot read the member's ballot");
    const int read = transfer_run(copies, DEV_READ);
    const uint32_t unreadable = copies->unreadable;
    uint32_t found = 0; /* copies of the newest */
    for (uint32_t i = 0; i < COPIES; i++) {
        struct ballot copy;
        if (!decode(transfer_block(copies, i), volume->seed, &copy))
            continue;
        if (found == 0 || copy.serial > ballot->serial) {
            *ballot = copy;
            found = 0;
        }
        found += copy.serial == ballot->serial;
    }
    transfer_free(copies);

    /* An older ballot will not do: the member could vote twice in one term. */
    if (unreadable > 1)
        return error_system(error, read, "cannot read the member's ballot");
    if (found == 0)
        return error_set(error, -EBADMSG,
                         "the member's ballot is damaged; mkfs.lapsefs the device, then "
                         "'lapsefs cluster join' it again");
    const int rc = found == 1 && volume_writable(volume) ? ballot_write(volume, ballot) : 0;
    return rc < 0 ? error_system(error, rc, "cannot mend the member's ballot") : 0;
}

struct transfer *ballot_transfer(struct volume *volume, const struct ballot *ballot)
{
    uint64_t blocks[2];
    super_locate(ballot->serial, blocks);
    blocks[0] += FIRST_BLOCK;
    blocks[1] += FIRST_BLOCK;
    struct transfer *transfer = transfer_new(volume, blocks, 2);
    for (uint32_t i = 0; transfer && i < 2; i++)
        encode(ballot, volume->seed, transfer_block(transfer, i));
    return transfer;
}

int ballot_write(struct volume *volume, const struct ballot *ballot)
{
    struct transfer *transfer = ballot_transfer(volume, ballot);
    const int rc = transfer ? transfer_run(transfer, DEV_WRITE_SYNC) : -ENOMEM;
    transfer_free(transfer);
    return rc;
}
