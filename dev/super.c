#include "dev/super.h"

#include "base/checksum.h"

#include <errno.h>
#include <inttypes.h>

static const char magic[8] = "LAPSEFS";

enum {
    CHECKSUM_AT = 8,
    BODY_AT = 16,
    COPIES = 4
};

#define POSITION_MAX (UINT64_C(1) << 62)

static uint64_t body_checksum(const uint8_t *block)
{
    return checksum(block + BODY_AT, BLOCK_BYTES - BODY_AT, 0);
}

void super_encode(const struct super *super, uint8_t *block)
{
    memset(block, 0, BLOCK_BYTES);
    struct encoder out = encoder_make(block + BODY_AT, BLOCK_BYTES - BODY_AT);
    encode_u32(&out, super->version);
    encode_u32(&out, super->compat);
    encode_u32(&out, super->ro_compat);
    encode_u32(&out, super->incompat);
    encode_bytes(&out, super->uuid, sizeof(super->uuid));
    encode_bytes(&out, super->label, sizeof(super->label));
    encode_u64(&out, super->seed);
    encode_u64(&out, super->blocks);
    encode_u64(&out, super->log_blocks);
    encode_u64(&out, super->generation);
    encode_u64(&out, super->log_start);
    encode_u64(&out, super->log_indexed);
    encode_u64(&out, super->term);
    totals_encode(&out, &super->totals);
    encode_u64(&out, super->debt);
    encode_u64(&out, super->free_blocks);
    encode_u64(&out, super->free_hint);
    encode_u64(&out, super->segments);
    btree_ref_encode(&out, &super->table);
    btree_ref_encode(&out, &super->index);
    btree_ref_encode(&out, &super->space);
    encode_u64(&out, super->name_seed);
    encode_varint(&out, super->rollbacks.count);
    for (uint32_t i = 0; i < super->rollbacks.count; i++) {
        encode_u64(&out, super->rollbacks.spans[i].position);
        encode_u64(&out, super->rollbacks.spans[i].seq);
        encode_u64(&out, super->rollbacks.spans[i].objects);
    }
    encode_varint(&out, super->raft_meta_length);
    encode_bytes(&out, super->raft_meta, super->raft_meta_length);

    out = encoder_make(block, BODY_AT);
    encode_bytes(&out, magic, sizeof(magic));
    encode_u64(&out, body_checksum(block));
}

static void decode_body(struct decoder *in, struct super *super)
{
    super->version = decode_u32(in);
    super->compat = decode_u32(in);
    super->ro_compat = decode_u32(in);
    super->incompat = decode_u32(in);
    decode_copy(in, super->uuid, sizeof(super->uuid));
    decode_copy(in, super->label, sizeof(super->label));
    super->seed = decode_u64(in);
    super->blocks = decode_u64(in);
    super->log_blocks = decode_u64(in);
    super->generation = decode_u64(in);
    super->log_start = decode_u64(in);
    super->log_indexed = decode_u64(in);
    super->term = decode_u64(in);
    totals_decode(in, &super->totals);
    super->debt = decode_u64(in);
    super->free_blocks = decode_u64(in);
    super->free_hint = decode_u64(in);
    super->segments = decode_u64(in);
    btree_ref_decode(in, &super->table);
    btree_ref_decode(in, &super->index);
    btree_ref_decode(in, &super->space);
    super->name_seed = decode_u64(in);
    super->rollbacks.count = decode_bounded(in, ROLLBACKS_MAX);
    for (uint32_t i = 0; i < super->rollbacks.count; i++) {
        super->rollbacks.spans[i].position = decode_u64(in);
        super->rollbacks.spans[i].seq = decode_u64(in);
        super->rollbacks.spans[i].objects = decode_u64(in);
    }
    super->raft_meta_length = decode_bounded(in, SUPER_RAFT_BYTES_MAX);
    decode_copy(in, super->raft_meta, super->raft_meta_length);
}

static bool is_coherent(const struct super *super)
{
    return super->version == SUPER_VERSION && super->label[SUPER_LABEL_BYTES - 1] == '\0' &&
           super->blocks <= SUPER_BLOCKS_MAX && super->log_blocks >= SUPER_LOG_BLOCKS_MIN &&
           super->log_blocks <= super->blocks / 2 && super->free_blocks <= super->blocks &&
           super->debt <= SUPER_BLOCKS_MAX && super->log_indexed < POSITION_MAX &&
           super->log_start <= super->log_indexed &&
           super->log_indexed - super->log_start <= super->log_blocks;
}

int super_decode(const uint8_t *block, struct super *super, struct error *error)
{
    if (memcmp(block, magic, sizeof(magic)) != 0)
        return error_set(error, -ENODATA, "not a lapsefs store; mkfs.lapsefs makes one");
    struct decoder in = decoder_make(block + CHECKSUM_AT, BLOCK_BYTES - CHECKSUM_AT);
    const bool verified = decode_u64(&in) == body_checksum(block);
    decode_body(&in, super);

    if (verified && super->version > SUPER_VERSION)
        return error_set(error, -EPROTONOSUPPORT,
                         "the store has format version %" PRIu32 " and this release reads up to "
                         "%d; use a newer lapsefs",
                         super->version, SUPER_VERSION);
    if (verified && (super->incompat & ~SUPER_INCOMPAT_KNOWN))
        return error_set(error, -EPROTONOSUPPORT,
                         "the store has features (%#" PRIx32 ") that this release does not know; "
                         "use a newer lapsefs",
                         super->incompat & ~SUPER_INCOMPAT_KNOWN);
    if (!verified || in.failed || !is_coherent(super))
        return error_set(error, -EBADMSG,
                         "every superblock is damaged; restore the store from a backup");
    return 0;
}

void super_locate(uint64_t generation, uint64_t blocks[2])
{
    blocks[0] = generation % 2;
    blocks[1] = SUPER_MIRROR_BLOCK + generation % 2;
}

struct transfer *super_transfer(struct volume *volume, const struct super *super)
{
    uint64_t blocks[2];
    super_locate(super->generation, blocks);
    struct transfer *transfer = transfer_new(volume, blocks, 2);
    for (uint32_t i = 0; transfer && i < 2; i++)
        super_encode(super, transfer_block(transfer, i));
    return transfer;
}

int super_write(struct volume *volume, const struct super *super)
{
    struct transfer *transfer = super_transfer(volume, super);
    const int rc = transfer ? transfer_run(transfer, DEV_WRITE_SYNC) : -ENOMEM;
    transfer_free(transfer);
    return rc;
}

static int choose_newest(const struct transfer *copies, struct super *super, bool *lone,
                         struct error *error)
{
    int outcome = -ENODATA;
    for (uint32_t i = 0; i < copies->count; i++) {
        struct super copy;
        struct error why;
        const int rc = super_decode(transfer_block(copies, i), &copy, &why);
        if (rc == 0 && (outcome < 0 || copy.generation > super->generation)) {
            *super = copy;
            *lone = true;
            outcome = 0;
        } else if (rc == 0 && copy.generation == super->generation) {
            *lone = false;
        } else if (rc == -EPROTONOSUPPORT || outcome == -ENODATA) {
            *error = why;
            outcome = rc;
        }
        if (outcome == -EPROTONOSUPPORT)
            break;
    }
    return outcome;
}

int super_read(struct volume *volume, struct super *super, bool *lone, struct error *error)
{
    static const uint64_t blocks[COPIES] = {0, 1, SUPER_MIRROR_BLOCK, SUPER_MIRROR_BLOCK + 1};
    const uint64_t device_blocks = volume->dev->blocks;
    uint32_t count = 0;
    while (count < COPIES && blocks[count] < device_blocks)
        count++;
    if (count == 0)
        return error_set(error, -ENODATA, "too short to be a lapsefs store");

    struct transfer *copies = transfer_new(volume, blocks, count);
    if (!copies)
        return error_system(error, -ENOMEM, "cannot read the superblock");
    const int read = transfer_run(copies, DEV_READ);
    const int rc = choose_newest(copies, super, lone, error);
    transfer_free(copies);
    if (rc < 0)
        return read < 0 ? error_system(error, read, "cannot read the superblock") : rc;

    if (super->blocks > device_blocks)
        return error_set(error, -ENXIO,
                         "truncated: the store takes %" PRIu64 " bytes and the device has %" PRIu64
                         "; copy it again, whole",
                         super->blocks * BLOCK_BYTES, device_blocks * BLOCK_BYTES);
    if (!volume->read_only && (super->ro_compat & ~SUPER_RO_COMPAT_KNOWN))
        return error_set(error, -EROFS,
                         "the store has features (%#" PRIx32 ") that this release can only read; "
                         "mount it with -o ro, or use a newer lapsefs",
                         super->ro_compat & ~SUPER_RO_COMPAT_KNOWN);
    volume->seed = super->seed;
    volume->name_seed = super->name_seed;
    volume->rollbacks = super->rollbacks;
    volume->first_block = SUPER_LOG_FIRST_BLOCK + super->log_blocks;
    volume->blocks = super->blocks;
    return 0;
}
