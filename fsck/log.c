#include "fsck/log.h"

#include "base/checksum.h"
#include "fsck/blocks.h"
#include "fsck/findings.h"
#include "fsck/ring.h"
#include "fsck/segments.h"

enum {
    STRIDE_BLOCKS = RING_READ_BLOCKS - 2 * WAL_RUN_BLOCKS
};

/* Reaches a run each way from the positions that are checked in it. */
struct window {
    struct transfer *transfer;
    uint64_t first;
};

static uint8_t *block_at(const struct window *window, uint64_t position)
{
    assert(position >= window->first);
    return transfer_block(window->transfer, position - window->first);
}

static void report_mended(struct check *check, uint64_t position)
{
    const uint64_t block = wal_device_block(&check->wal, position);
    if (position < check->log.proven)
        findings_add(check, FSCK_REDUNDANCY,
                     "block %" PRIu64 ", of the log, is damaged; its redundancy restores it",
                     block);
    else
        findings_add(check, FSCK_NOTE,
                     "the log's last write lacks block %" PRIu64 "; its parity restores it", block);
}

static void claim(struct check *check, uint64_t block)
{
    if (!volume_holds(&check->volume, block) || !bitmap_add(&check->claimed, block))
        findings_add(check, FSCK_SPACE, "the log claims block %" PRIu64 ", which it cannot have",
                     block);
}

static bool add_spill(struct check *check, const struct record *record, uint64_t position)
{
    struct spilled_records spill = {.position = position};
    if (!spill_decode(record->bytes, record->length, &check->volume, &spill.stripe))
        return false;
    struct buffer *spills = &check->log.spills;
    const size_t count = BUFFER_COUNT(spills, struct spilled_records);
    struct spilled_records *known = BUFFER_ITEMS(spills, struct spilled_records);
    if (count > 0 && known[count - 1].stripe.blocks[0] == spill.stripe.blocks[0]) {
        known[count - 1].position = position;
        return true;
    }
    fsck_ok(check, buffer_append(spills, &spill, sizeof(spill)));
    blocks_own(check, spill.stripe.blocks, stripe_blocks(&spill.stripe));
    for (uint32_t i = 0; position >= check->super.log_indexed && i < stripe_blocks(&spill.stripe);
         i++)
        claim(check, spill.stripe.blocks[i]);

    struct transfer *transfer = blocks_read_stripe(check, &spill.stripe, "a large commit");
    if (!transfer)
        findings_add(check, FSCK_LOG, "a large commit's records at block %" PRIu64 " are lost",
                     spill.stripe.blocks[0]);
    transfer_free(transfer);
    return true;
}

static void add_to_chains(struct check *check, struct key_range range, uint64_t seq,
                          uint64_t position)
{
    for (size_t i = segments_find(check, range.first); i < segments_count(check); i++) {
        struct fsck_segment *segment = segments_at(check, i);
        struct numbers *chain = &segment->chain;
        if (!key_range_overlaps(segment->range, range))
            break;
        if (seq > segment->seq && (chain->count == 0 || chain->items[chain->count - 1] != position))
            fsck_ok(check, numbers_append(chain, position));
    }
}

static bool says_partial(const uint8_t *meta, uint32_t length)
{
    return length > 0 && (meta[0] & RECORD_RAFT_PARTIAL);
}

/* False if the records are malformed. */
static bool scan_records(struct check *check, const uint8_t *block, const struct wal_header *header)
{
    const bool in_tail = header->position >= check->super.log_indexed;
    struct wal_cursor cursor = wal_cursor_make(block, header, &check->volume.rollbacks);
    for (struct record record; wal_cursor_next(&cursor, &record);) {
        if (record.type == RECORD_SPILL && !add_spill(check, &record, header->position))
            return false;
        const uint32_t blocks = record.type == RECORD_CLAIM ? record.size : record.block != 0;
        for (uint32_t i = 0; in_tail && i < blocks; i++)
            claim(check, record.block + i);
        if (record.type == RECORD_RAFT && in_tail)
            check->partial = says_partial(record.bytes, record.length);
        if (record_has_key(&record))
            add_to_chains(check, record_range(&record), cursor.seq, header->position);
    }
    return !cursor.in.failed;
}

/* `header` is of a run's last block. Its first ones may be overwritten, if the log starts later. */
static void check_parity(struct check *check, const struct window *window,
                         const struct wal_header *header)
{
    const uint64_t position = header->position + 1;
    uint8_t parity[BLOCK_BYTES] = {0};
    for (uint64_t at = position - wal_place_in_run(header, position); at < position; at++) {
        struct wal_header other;
        if (!wal_block_open(block_at(window, at), at, check->volume.seed, &other) ||
            (at >= header->group && other.nonce != header->nonce))
            return;
        parity_add(parity, block_at(window, at));
    }
    if (memcmp(parity, block_at(window, position), BLOCK_BYTES) != 0 &&
        blocks_patch(check, wal_device_block(&check->wal, position), parity))
        report_mended(check, position);
}

static bool open_block(struct check *check, const struct window *window, uint64_t position,
                       struct wal_header *header)
{
    const uint64_t seed = check->volume.seed;
    const uint64_t block = wal_device_block(&check->wal, position);
    uint8_t *bytes = block_at(window, position);
    if (!wal_block_open(bytes, position, seed, header)) {
        uint8_t rebuilt[BLOCK_BYTES];
        if (!wal_block_rebuild(window->transfer->data, window->first, window->transfer->count,
                               position, seed, rebuilt) ||
            !wal_block_open(rebuilt, position, seed, header))
            return false;
        blocks_patch(check, block, memcpy(bytes, rebuilt, BLOCK_BYTES));
    }
    if (idmap_find(&check->patches, block))
        report_mended(check, position);
    return true;
}

/* Returns the position to check next. */
static uint64_t check_block(struct check *check, const struct window *window, uint64_t position)
{
    assert(position >= check->super.log_start && position < check->log.end);
    uint8_t *state = &check->log.states[position - check->super.log_start];
    struct wal_header header;
    if (!open_block(check, window, position, &header) ||
        !scan_records(check, block_at(window, position), &header)) {
        if (position == check->super.log_start || state[-1] != POSITION_LOST)
            findings_add(check, FSCK_LOG, "a part of the log, from block %" PRIu64 ", is lost",
                         wal_device_block(&check->wal, position));
        *state = POSITION_LOST;
        check->log.lost++;
        return position + 1;
    }
    *state = POSITION_RECORDS;
    if (!wal_is_parity(&header, position + 1))
        return position + 1;
    check_parity(check, window, &header);
    return position + 2;
}

void fsck_check_log(struct check *check)
{
    const uint64_t start = check->super.log_start;
    const uint64_t end = check->log.end;
    check->partial = says_partial(check->super.raft_meta, check->super.raft_meta_length);
    check->log.states = calloc((size_t)(end - start) + 1, 1);
    if (!check->log.states)
        fsck_ok(check, -ENOMEM);
    for (uint64_t position = start; position < end && !check->failure;) {
        findings_progress(check, "Checking the log", position - start, end - start);
        const uint64_t stop = min_u64(position + STRIDE_BLOCKS, end);
        struct window window = {.first = excess_u64(position, WAL_RUN_BLOCKS)};
        window.transfer =
            ring_read(check, &window.first, (uint32_t)(stop + WAL_RUN_BLOCKS - window.first), true);
        while (window.transfer && position < stop)
            position = check_block(check, &window, position);
        transfer_free(window.transfer);
    }
}
