#include "fsck/ring.h"

#include "fsck/blocks.h"
#include "fsck/findings.h"
#include "wal/scan.h"

struct transfer *ring_read(struct check *check, const uint64_t *positions, uint32_t count,
                           bool adjacent)
{
    uint64_t blocks[RING_READ_BLOCKS] = {0};
    assert(count > 0 && count <= RING_READ_BLOCKS);
    for (uint32_t i = 0; i < count; i++)
        blocks[i] = wal_device_block(&check->wal, adjacent ? positions[0] + i : positions[i]);
    struct transfer *transfer = blocks_read(check, blocks, count);
    for (uint32_t i = 0; transfer && i < count; i++) {
        const struct idmap_slot *patch = idmap_find(&check->patches, blocks[i]);
        if (patch)
            memcpy(transfer_block(transfer, i), patch->pointer, BLOCK_BYTES);
    }
    return transfer;
}

static int visit_tail(void *context, const uint8_t *block, const struct wal_header *header)
{
    struct check *check = context;
    const struct wal *wal = &check->wal;
    if (header->position == header->group && header->first_seq != check->log.totals.seq + 1 &&
        !rollbacks_at(&check->volume.rollbacks, header->position))
        findings_add(check, FSCK_TOTALS, "the log has commit %" PRIu64 " after commit %" PRIu64,
                     header->first_seq, check->log.totals.seq);
    /* What the device has there may be the intact remains of a torn group. Only the scan knows. */
    for (size_t i = wal->unhealed.count; i-- > 0 && wal->unhealed.items[i] >= header->position;) {
        if (wal->unhealed.items[i] == header->position)
            blocks_patch(check, wal_device_block(wal, header->position), block);
    }
    check->log.totals = wal_totals_after(header, &check->volume.rollbacks);
    check->log.term = header->term;
    check->log.proven = header->group;
    check->log.generation = max_u64(check->log.generation, header->generation);
    return check->failure;
}

static void report_new_names(struct check *check, const struct record *record)
{
    struct decoder in = decoder_make(record->bytes, record->length);
    for (struct dir_entry entry; dir_next(&in, &entry);) {
        if (entry.ino >= check->log.totals.next_id)
            findings_add_name(check, FSCK_AT_RISK, key_object(record->key), entry.name,
                              "was made by a commit that is lost");
    }
}

static void report_dropped(struct check *check, const uint8_t *block,
                           const struct wal_header *header)
{
    struct wal_cursor cursor = wal_cursor_make(block, header, &check->volume.rollbacks);
    for (struct record record; wal_cursor_next(&cursor, &record);) {
        if (!record_has_key(&record))
            continue;
        const struct key_range keys = record_range(&record);
        const struct key_range objects = {
            inode_key(key_object(keys.first)),
            key_make(key_object(keys.last), KEY_KIND_LAST, UINT64_MAX)};
        fsck_ok(check, rangeset_add(&check->at_risk, objects));
        if (record.type == RECORD_PUT && key_kind(record.key) == KEY_NAME)
            report_new_names(check, &record);
    }
}

typedef void block_fn(struct check *check, const uint8_t *block, const struct wal_header *header);

/* Visits the intact blocks that were written for any position at or beyond the end. */
static void each_beyond(struct check *check, block_fn *visit)
{
    const uint64_t end = check->log.end;
    const uint64_t size = check->wal.blocks;
    for (uint64_t first = end; first < end + size && !check->failure; first += RING_READ_BLOCKS) {
        findings_progress(check, "Finding the end of the log", first - end, size);
        const uint32_t count = (uint32_t)min_u64(RING_READ_BLOCKS, end + size - first);
        struct transfer *transfer = ring_read(check, &first, count, true);
        for (uint32_t i = 0; transfer && i < count; i++) {
            const uint8_t *block = transfer_block(transfer, i);
            struct wal_header header;
            (void)wal_block_open(block, UINT64_MAX, check->volume.seed, &header);
            const uint64_t position = header.position; /* as yet only what the block says */
            if (position >= end && position % size == (first + i) % size &&
                wal_block_open(block, position, check->volume.seed, &header) && header.group >= end)
                visit(check, block, &header);
        }
        transfer_free(transfer);
    }
}

static void survey_beyond(struct check *check, const uint8_t *block,
                          const struct wal_header *header)
{
    (void)block;
    struct log_survey *log = &check->log;
    log->proven = log->end;
    log->newest = max_u64(log->newest, header->position);
    log->generation = max_u64(log->generation, header->generation);
    log->cut |= header->group > log->end;
}

void ring_find_end(struct check *check)
{
    struct log_survey *log = &check->log;
    struct wal_scan scan = {.visit = visit_tail, .context = check};
    log->totals = check->super.totals;
    log->term = check->super.term;
    log->proven = check->super.log_indexed;
    const int rc = wal_scan(&check->wal, check->super.log_indexed, &scan);
    log->end = log->newest = scan.end;
    log->unprotected = scan.end - scan.run.blocks;
    log->cut = rc < 0;
    if (rc == -ENOMEM)
        fsck_ok(check, rc);
    each_beyond(check, survey_beyond);

    const uint64_t block = wal_device_block(&check->wal, log->end);
    if (log->cut && log->end == check->accepted_cut) {
        findings_add(check, FSCK_LOG, "the log is yet to be cut at block %" PRIu64, block);
    } else if (log->cut) {
        findings_add(check, FSCK_LOST_COMMITS,
                     "the log is %s at block %" PRIu64 ": the commits after number %" PRIu64
                     " are lost, and may have changed more files than can be named",
                     rc < 0 && rc != -EBADMSG && rc != -E_LOG_OVERWRITTEN ? "unreadable"
                                                                          : "damaged",
                     block, check->log.totals.seq);
        each_beyond(check, report_dropped);
    } else if (scan.torn) {
        findings_add(check, FSCK_NOTE,
                     "the log ends in a torn write, which was never acknowledged");
    }
    if (!log->cut && log->unprotected < log->end)
        findings_add(check, FSCK_NOTE, "the last commits have no parity yet; a mount writes it");
}
