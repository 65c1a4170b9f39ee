#include "wal/block.h"

#include "base/checksum.h"
#include "base/util.h"

enum {
    CHECKSUM_BYTES = 8
};

static uint64_t block_checksum(const uint8_t *block, uint64_t seed)
{
    return checksum(block + CHECKSUM_BYTES, BLOCK_BYTES - CHECKSUM_BYTES, seed);
}

void wal_block_seal(uint8_t *block, const struct wal_header *header, uint64_t seed)
{
    struct encoder out = encoder_make(block + CHECKSUM_BYTES, WAL_HEADER_BYTES - CHECKSUM_BYTES);
    encode_u64(&out, header->position);
    encode_u64(&out, header->group);
    encode_u64(&out, header->nonce);
    encode_u64(&out, header->term);
    encode_u64(&out, header->generation);
    encode_u64(&out, header->first_seq);
    totals_encode(&out, &header->totals);
    encode_u32(&out, header->group_blocks);
    encode_u16(&out, header->used);
    encode_u8(&out, header->carried);
    encode_u8(&out, header->defers);
    memset(block + WAL_HEADER_BYTES + header->used, 0, (size_t)(WAL_BODY_BYTES - header->used));

    out = encoder_make(block, CHECKSUM_BYTES);
    encode_u64(&out, block_checksum(block, seed));
}

/* Whether a group can have this shape, with a record block at this position. */
static bool is_well_placed(const struct wal_header *header)
{
    const uint64_t from_run = (uint64_t)header->carried + header->group_blocks;
    if (header->group > header->position || header->carried > header->group ||
        header->carried >= WAL_RUN_BLOCKS ||
        header->position - header->group >= header->group_blocks)
        return false;
    return header->defers
               ? from_run < WAL_RUN_BLOCKS
               : from_run % (WAL_RUN_BLOCKS + 1) != 1 && !wal_is_parity(header, header->position);
}

bool wal_block_open(const uint8_t *block, uint64_t position, uint64_t seed,
                    struct wal_header *header)
{
    struct decoder in = decoder_make(block, WAL_HEADER_BYTES);
    const uint64_t stored = decode_u64(&in);
    header->position = decode_u64(&in);
    header->group = decode_u64(&in);
    header->nonce = decode_u64(&in);
    header->term = decode_u64(&in);
    header->generation = decode_u64(&in);
    header->first_seq = decode_u64(&in);
    totals_decode(&in, &header->totals);
    header->group_blocks = decode_u32(&in);
    header->used = decode_u16(&in);
    header->carried = decode_u8(&in);
    header->defers = decode_u8(&in) != 0;
    return header->position == position && is_well_placed(header) &&
           header->used <= WAL_BODY_BYTES && stored == block_checksum(block, seed);
}

uint64_t wal_group_blocks(uint64_t record_blocks)
{
    return record_blocks + div_round_up(record_blocks, WAL_RUN_BLOCKS);
}

uint64_t wal_place_in_run(const struct wal_header *header, uint64_t position)
{
    return (position - header->group + header->carried) % (WAL_RUN_BLOCKS + 1);
}

bool wal_is_parity(const struct wal_header *header, uint64_t position)
{
    const uint64_t index = position - header->group;
    return !header->defers && index < header->group_blocks &&
           (wal_place_in_run(header, position) == WAL_RUN_BLOCKS ||
            index + 1 == header->group_blocks);
}

void wal_run_add(struct wal_run *run, const uint8_t *block)
{
    assert(run->blocks < WAL_RUN_BLOCKS);
    if (run->blocks++ == 0)
        memcpy(run->parity, block, BLOCK_BYTES);
    else
        parity_add(run->parity, block);
}

/* The lost header is what knew the run's end, so this tries them all. The checksum decides. */
bool wal_run_rebuild(const struct wal_run *run, const uint8_t *following, uint64_t count,
                     uint64_t position, uint64_t seed, uint8_t *block)
{
    if (run->blocks > 0)
        memcpy(block, run->parity, BLOCK_BYTES);
    else
        memset(block, 0, BLOCK_BYTES);
    for (uint64_t i = 0; i < count && run->blocks + i < WAL_RUN_BLOCKS; i++) {
        struct wal_header header;
        parity_add(block, following + i * BLOCK_BYTES);
        if (wal_block_open(block, position, seed, &header))
            return true;
    }
    return false;
}

bool wal_block_rebuild(const uint8_t *window, uint64_t first, uint64_t count, uint64_t position,
                       uint64_t seed, uint8_t *block)
{
    const uint64_t lost = position - first;
    struct wal_run before = {.blocks = 0};
    while (!wal_run_rebuild(&before, window + (lost + 1) * BLOCK_BYTES, count - lost - 1, position,
                            seed, block)) {
        if (before.blocks == min_u64(lost, WAL_RUN_BLOCKS - 1))
            return false;
        wal_run_add(&before, window + (lost - before.blocks - 1) * BLOCK_BYTES);
    }
    return true;
}

struct totals wal_totals_after(const struct wal_header *header, const struct rollbacks *rollbacks)
{
    const struct rollback_span *span = rollbacks_at(rollbacks, header->position);
    struct totals totals = header->totals;
    if (span && totals.seq >= span->seq) {
        totals.seq = span->seq - 1;
        totals.objects = span->objects;
    }
    return totals;
}

struct wal_cursor wal_cursor_make(const uint8_t *block, const struct wal_header *header,
                                  const struct rollbacks *rollbacks)
{
    const struct rollback_span *span = rollbacks_at(rollbacks, header->position);
    return (struct wal_cursor){decoder_make(block + WAL_HEADER_BYTES, header->used),
                               header->first_seq, span ? span->seq : UINT64_MAX};
}

bool wal_cursor_next(struct wal_cursor *cursor, struct record *record)
{
    while (cursor->seq < cursor->end_seq && record_decode(&cursor->in, record)) {
        if (record->type != RECORD_COMMIT)
            return true;
        cursor->seq++;
    }
    return false;
}
