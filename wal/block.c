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
    encode_u16(&out, 0);
    memset(block + WAL_HEADER_BYTES + header->used, 0, (size_t)(WAL_BODY_BYTES - header->used));

    out = encoder_make(block, CHECKSUM_BYTES);
    encode_u64(&out, block_checksum(block, seed));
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
    return header->position == position && header->group <= position &&
           position - header->group + 1 < header->group_blocks &&
           header->group_blocks % (WAL_RUN_BLOCKS + 1) != 1 && header->used <= WAL_BODY_BYTES &&
           stored == block_checksum(block, seed);
}

uint64_t wal_group_blocks(uint64_t record_blocks)
{
    return record_blocks + div_round_up(record_blocks, WAL_RUN_BLOCKS);
}

bool wal_is_parity(uint64_t index, uint64_t group_blocks)
{
    return index % (WAL_RUN_BLOCKS + 1) == WAL_RUN_BLOCKS || index + 1 == group_blocks;
}

/* The lost header is what knew the run's bounds, so this tries them all. The checksum decides. */
bool wal_block_rebuild(const uint8_t *window, uint64_t first, uint64_t count, uint64_t position,
                       uint64_t seed, uint8_t *block)
{
    const uint64_t lost = position - first;
    uint8_t before[BLOCK_BYTES] = {0};
    for (uint64_t back = 0; back <= lost && back < WAL_RUN_BLOCKS; back++) {
        if (back > 0)
            parity_add(before, window + (lost - back) * BLOCK_BYTES);
        memcpy(block, before, BLOCK_BYTES);
        for (uint64_t ahead = 1; lost + ahead < count && back + ahead <= WAL_RUN_BLOCKS; ahead++) {
            struct wal_header header;
            parity_add(block, window + (lost + ahead) * BLOCK_BYTES);
            if (wal_block_open(block, position, seed, &header))
                return true;
        }
    }
    return false;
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
