#include "repl/log/replay.h"

#include "base/checksum.h"
#include "ckpt/table.h"
#include "wal/scan.h"

#include <errno.h>

enum {
    REACH_BLOCKS = 8192,
    LOAD_BLOCKS = 256
};

#define BUDGET_BYTES_MAX (256 * MIB)

struct replay {
    struct ckpt *ckpt;
    struct raft_log *log;
    struct buffer records; /* of the commit under way, as the log has them */
    uint64_t seq;
};

uint64_t replay_budget(const struct ckpt *ckpt)
{
    const uint64_t log_bytes = ckpt->wal->blocks * BLOCK_BYTES;
    return min_u64(min_u64(ckpt->memory_limit / 8, log_bytes), BUDGET_BYTES_MAX);
}

static int add_entry(struct replay *replay, const struct commit_meta *meta,
                     const struct config *config, uint64_t next_id)
{
    struct entries *entries = &replay->log->entries;
    /* An index that comes again was rolled back, and the superblock has since dropped the span. */
    entries_drop_from(entries, meta->index);
    if (meta->kind == ENTRY_NONE || meta->index != entries_end(entries))
        entries_reset(entries, meta->index + (meta->kind == ENTRY_NONE));
    if (meta->kind == ENTRY_NONE)
        return 0;

    struct entry entry = {
        .kind = meta->kind, .term = meta->term, .seq = replay->seq, .objects = meta->objects};
    int rc = 0;
    if (meta->kind == ENTRY_CONFIG)
        rc = buffer_append(&entry.data, config->bytes, config->length);
    if (meta->kind == ENTRY_COMMIT && (rc = entry_begin(&entry.data, next_id)) == 0)
        rc = buffer_append(&entry.data, replay->records.bytes, replay->records.size);
    if (rc < 0)
        buffer_free(&entry.data);
    return rc < 0 ? rc : entries_append(entries, &entry);
}

static int take_meta(struct replay *replay, const struct record *record,
                     const struct wal_header *header)
{
    struct raft_log *log = replay->log;
    const struct ckpt *ckpt = replay->ckpt;
    struct applied_state applied = log->applied;
    struct commit_meta meta;
    if (!meta_decode(record->bytes, record->length, &meta, &applied))
        return -EUCLEAN;
    if (header->position >= ckpt->super.log_indexed) {
        log->applied = applied;
        if (meta.kind == ENTRY_NONE) /* only what is committed is ever fetched */
            log->committed = applied.last;
    }
    return add_entry(replay, &meta, &applied.last.config, header->totals.next_id);
}

static int visit_block(void *context, const uint8_t *block, const struct wal_header *header)
{
    struct replay *replay = context;
    struct wal_cursor cursor = wal_cursor_make(block, header, &replay->ckpt->volume->rollbacks);
    struct record record;
    int rc = 0;
    while (rc == 0 && wal_cursor_next(&cursor, &record)) {
        if (cursor.seq != replay->seq)
            replay->records.size = 0;
        replay->seq = cursor.seq;
        if (record.type == RECORD_RAFT) {
            rc = take_meta(replay, &record, header);
            replay->records.size = 0;
        } else if (record_has_key(&record)) {
            rc = record_append(&replay->records, &record);
        }
    }
    return rc;
}

static int scan_from(struct ckpt *ckpt, struct raft_log *log, uint64_t position)
{
    const struct super *super = &ckpt->super;
    struct commit_meta meta;
    if (!meta_decode(super->raft_meta, super->raft_meta_length, &meta, &log->applied) || !meta.full)
        return -EUCLEAN;
    log->committed = log->applied.last;
    entries_reset(&log->entries, 0);

    struct replay replay = {.ckpt = ckpt, .log = log};
    struct wal_scan scan = {.visit = visit_block, .context = &replay};
    int rc = wal_scan(ckpt->wal, position, &scan);
    buffer_free(&replay.records);
    if (rc == 0 && scan.end != ckpt->wal->head)
        rc = -EIO;

    const struct log_point *last = &log->applied.last;
    entries_drop_from(&log->entries, last->index + 1);
    const struct entry *entry = entries_at(&log->entries, last->index);
    if (!entry || entry->term != last->term)
        entries_reset(&log->entries, last->index + 1);
    return rc == 0 && log->entries.first > log->committed.index + 1 ? -EUCLEAN : rc;
}

/* The start of some group and its run, well before the indexed position, or that position. */
static uint64_t find_earlier_group(const struct ckpt *ckpt)
{
    const struct wal *wal = ckpt->wal;
    const uint64_t reach = min_u64(REACH_BLOCKS, wal->blocks / 2);
    for (uint64_t back = reach; back > 0; back /= 2) {
        const uint64_t position = excess_u64(wal->head, back);
        const uint64_t blocks[] = {wal_device_block(wal, position),
                                   wal_device_block(wal, position + 1)}; /* one may be parity */
        struct transfer *pair = transfer_new(ckpt->volume, blocks, ARRAY_COUNT(blocks));
        struct wal_header header;
        const bool found =
            pair && transfer_run(pair, DEV_READ) == 0 &&
            (wal_block_open(pair->data, position, ckpt->volume->seed, &header) ||
             wal_block_open(transfer_block(pair, 1), position + 1, ckpt->volume->seed, &header));
        transfer_free(pair);
        if (found)
            return min_u64(header.group - header.carried, ckpt->super.log_indexed);
    }
    return ckpt->super.log_indexed;
}

/* Appends the spilled records that a SPILL record stands for. */
static int unspill(struct ckpt *ckpt, const struct record *spill, struct buffer *out)
{
    struct stripe stripe;
    if (!spill_decode(spill->bytes, spill->length, ckpt->volume, &stripe))
        return -EBADMSG;
    struct transfer *transfer = stripe_transfer(ckpt->volume, &stripe);
    if (!transfer)
        return -ENOMEM;
    (void)transfer_run(transfer, DEV_READ);
    int32_t mended;
    int rc = stripe_mend(&stripe, transfer, &mended);
    struct decoder in = decoder_make(transfer->data, stripe.bytes);
    for (struct record record; rc == 0 && record_decode(&in, &record);) {
        if (key_range_holds(record_range(spill), record.key))
            rc = record_append(out, &record);
    }
    transfer_free(transfer);
    return rc;
}

/* Appends PUT records for the run of EXTENT records that starts with `first`. A block that a later
 * commit replaced may have been used again; its checksum tells. */
static int load_extents(struct ckpt *ckpt, const struct record *first, struct decoder *in,
                        struct buffer *out)
{
    struct record records[LOAD_BLOCKS] = {*first};
    uint64_t blocks[LOAD_BLOCKS] = {first->block};
    uint32_t count = 1;
    for (struct decoder ahead = *in;
         count < LOAD_BLOCKS && record_decode(&ahead, &records[count]) &&
         records[count].type == RECORD_EXTENT;
         *in = ahead, count++)
        blocks[count] = records[count].block;

    struct transfer *transfer = transfer_new(ckpt->volume, blocks, count);
    if (!transfer)
        return -ENOMEM;
    (void)transfer_run(transfer, DEV_READ);
    int rc = 0;
    for (uint32_t i = 0; rc == 0 && i < count; i++) {
        const struct record put = {.type = RECORD_PUT,
                                   .key = records[i].key,
                                   .bytes = transfer_block(transfer, i),
                                   .length = BLOCK_BYTES};
        rc = checksum(put.bytes, BLOCK_BYTES, ckpt->volume->seed) == records[i].checksum
                 ? record_append(out, &put)
                 : -EBADMSG;
    }
    transfer_free(transfer);
    return rc;
}

/* Replaces the entry's records of this type, which point at the device, by what they point at. */
static int resolve(struct ckpt *ckpt, struct raft_log *log, struct entry *entry,
                   enum record_type type)
{
    uint64_t next_id;
    struct decoder in = entry_records(entry->kind, entry->data.bytes, entry->data.size, &next_id);
    struct buffer out = {0};
    bool changed = false;
    int rc = entry_begin(&out, next_id);
    for (struct record record; rc == 0 && record_decode(&in, &record);) {
        changed |= record.type == type;
        if (record.type != type)
            rc = record_append(&out, &record);
        else if (type == RECORD_SPILL)
            rc = unspill(ckpt, &record, &out);
        else
            rc = load_extents(ckpt, &record, &in, &out);
    }
    if (rc == 0 && changed) {
        const struct buffer old = entry->data;
        log->entries.memory += out.capacity - old.capacity;
        entry->data = out;
        out = old;
    }
    buffer_free(&out);
    return rc;
}

static int resolve_all(struct ckpt *ckpt, struct raft_log *log)
{
    struct entries *entries = &log->entries;
    uint64_t bytes = 0;
    log->lost_index = 0;
    for (uint64_t index = entries_end(entries); index > entries->first; index--) {
        struct entry *entry = entries_at(entries, index - 1);
        const bool needed = index - 1 > log->committed.index;
        int rc = needed || bytes < replay_budget(ckpt) ? resolve(ckpt, log, entry, RECORD_SPILL)
                                                       : -E2BIG;
        if (rc == 0)
            rc = resolve(ckpt, log, entry, RECORD_EXTENT);
        if (rc < 0 && !needed) {
            entries_drop_before(entries, index);
            break;
        }
        if (rc == -ENOMEM)
            return rc;
        entry->lost = rc < 0;
        if (entry->lost)
            log->lost_index = max_u64(log->lost_index, index - 1);
        bytes += entry_memory(entry);
    }
    return 0;
}

/* A checkpoint holds only committed entries, and each later one is one commit. */
static int count_uncommitted(const struct ckpt *ckpt, struct raft_log *log)
{
    const uint64_t applied = log->applied.last.index;
    const uint64_t seq = ckpt->wal->totals.seq;
    if (log->committed.index > applied ||
        applied - log->committed.index > excess_u64(seq, ckpt->super.totals.seq))
        return -EUCLEAN;
    for (uint64_t index = log->committed.index + 1; index <= applied; index++) {
        const struct entry *entry = entries_at(&log->entries, index);
        if (entry->seq != seq - (applied - index))
            return -EUCLEAN;
        log->uncommitted_bytes += entry->data.size;
    }
    log->commit_index = log->committed.index;
    return 0;
}

int replay_log(struct ckpt *ckpt, struct raft_log *log)
{
    const uint64_t indexed = ckpt->super.log_indexed;
    const uint64_t earlier = find_earlier_group(ckpt);
    int rc = scan_from(ckpt, log, earlier);
    if (rc < 0 && earlier != indexed)
        rc = scan_from(ckpt, log, indexed);
    if (rc == 0)
        rc = resolve_all(ckpt, log);
    return rc < 0 ? rc : count_uncommitted(ckpt, log);
}
