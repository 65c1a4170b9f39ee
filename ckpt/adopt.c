#include "ckpt/adopt.h"

#include "ckpt/describe.h"
#include "ckpt/spills.h"
#include "ckpt/table.h"
#include "wal/scan.h"

#include <errno.h>
#include <inttypes.h>

enum {
    SLICE = 256
};

struct touch {
    struct key_range range;
    uint64_t position;
};

static int adopt_spill(struct ckpt *ckpt, const struct record *record, uint64_t position)
{
    struct stripe stripe;
    if (!spill_decode(record->bytes, record->length, ckpt->volume, &stripe))
        return -EUCLEAN;
    const size_t known = ckpt->spills.size;
    int rc = ckpt_reserve_spills(ckpt, 1);
    if (rc == 0)
        ckpt_add_spill(ckpt, position, &stripe);
    for (uint32_t i = 0; rc == 0 && ckpt->spills.size > known && i < stripe_blocks(&stripe); i++)
        rc = space_claim(&ckpt->space, stripe.blocks[i]);
    return rc;
}

static void adopt_raft_meta(struct ckpt *ckpt, const uint8_t *meta, uint32_t length)
{
    ckpt->adoption.partial = length > 0 && (meta[0] & RECORD_RAFT_PARTIAL);
}

static int adopt_record(struct ckpt *ckpt, const struct record *record, uint64_t position)
{
    int rc = 0;
    if (record->type == RECORD_RAFT)
        adopt_raft_meta(ckpt, record->bytes, record->length);
    if (!record_has_key(record)) {
        for (uint32_t i = 0; rc == 0 && i < record->size; i++)
            rc = space_claim(&ckpt->space, record->block + i);
        return rc;
    }
    if (record->type == RECORD_SPILL)
        rc = adopt_spill(ckpt, record, position);
    else if (record->block != 0)
        rc = space_claim(&ckpt->space, record->block);
    const struct touch touch = {record_range(record), position};
    return rc < 0 ? rc : buffer_append(&ckpt->adoption.touches, &touch, sizeof(touch));
}

int adopt_records(struct ckpt *ckpt, struct wal_cursor *cursor, uint64_t position)
{
    struct record record;
    int rc = 0;
    while (rc == 0 && wal_cursor_next(cursor, &record))
        rc = adopt_record(ckpt, &record, position);
    return cursor->in.failed ? -EUCLEAN : rc;
}

static void take_log_as_found(struct ckpt *ckpt)
{
    const struct wal *wal = ckpt->wal;
    ckpt->adoption.end = wal->head;
    ckpt->adoption.indexed = wal->indexed;
    ckpt->adoption.debt =
        ckpt->super.debt + excess_u64(wal->totals.charged, ckpt->super.totals.charged);
}

/* As of the last block that was read. */
struct found {
    struct ckpt *ckpt;
    struct totals totals;
    uint64_t term;
};

static int adopt_block(void *context, const uint8_t *block, const struct wal_header *header)
{
    struct found *found = context;
    struct ckpt *ckpt = found->ckpt;
    if (header->generation > ckpt->super.generation)
        return -E_OLD_SUPERBLOCK;
    struct wal_cursor cursor = wal_cursor_make(block, header, &ckpt->volume->rollbacks);
    found->totals = wal_totals_after(header, &ckpt->volume->rollbacks);
    found->term = header->term;
    return adopt_records(ckpt, &cursor, header->position);
}

static int explain(const struct ckpt *ckpt, int rc, struct error *error)
{
    const struct wal *wal = ckpt->wal;
    if (rc == -EBADMSG)
        return error_set(error, rc,
                         "the log is damaged at block %" PRIu64 ", and acknowledged commits after "
                         "number %" PRIu64 " lie there and beyond; run fsck.lapsefs",
                         wal_device_block(wal, wal->head), wal->totals.seq);
    if (rc == -E_OLD_SUPERBLOCK || rc == -E_LOG_OVERWRITTEN)
        return error_set(error, rc,
                         "both copies of the newest superblock are damaged; run fsck.lapsefs");
    return error_system(error, rc, "cannot read the log");
}

int adopt_scan(struct ckpt *ckpt, struct error *error)
{
    struct wal *wal = ckpt->wal;
    struct found found = {ckpt, wal->totals, wal->term};
    struct wal_scan scan = {
        .visit = adopt_block, .context = &found, .heal = volume_writable(ckpt->volume)};
    adopt_raft_meta(ckpt, ckpt->super.raft_meta, ckpt->super.raft_meta_length);
    int rc = wal_scan(wal, wal->indexed, &scan);
    wal_resume(wal, scan.end, &found.totals, found.term);
    if (rc < 0)
        return explain(ckpt, rc, error);
    rc = scan.heal ? wal_end_run(wal, &scan.run) : 0;
    if (rc < 0)
        return error_system(error, rc, "cannot write the parity of the log's last commits");
    take_log_as_found(ckpt);

    if (scan.mended > 0)
        volume_report(ckpt->volume, "rebuilt %" PRIu64 " torn or damaged blocks of the log",
                      scan.mended);
    if (scan.torn)
        volume_report(ckpt->volume, "the log ends in a torn write, which was never acknowledged");
    return 0;
}

void adopt_restart(struct ckpt *ckpt)
{
    buffer_free(&ckpt->adoption.touches);
    buffer_free(&ckpt->spills);
    ckpt->spilled_blocks = ckpt->index_nodes = 0;
    ckpt->adoption = (struct adoption){.end = 0};
    adopt_raft_meta(ckpt, ckpt->super.raft_meta, ckpt->super.raft_meta_length);
    take_log_as_found(ckpt);
}

bool adopt_tail_is_done(const struct ckpt *ckpt)
{
    return ckpt->adoption.touches.size == 0;
}

static int add_position(struct ckpt *ckpt, struct segment *segment, uint64_t position)
{
    const int rc = numbers_reserve(&segment->chain, 1);
    if (rc == 0)
        store_chain(ckpt->store, segment, position);
    return rc;
}

int adopt_tail_for(struct ckpt *ckpt, struct segment *segment)
{
    const struct adoption *adoption = &ckpt->adoption;
    const struct touch *touches = BUFFER_ITEMS(&adoption->touches, struct touch);
    const size_t count = segment->knows_tail ? 0 : BUFFER_COUNT(&adoption->touches, struct touch);
    for (size_t i = adoption->touches_done; i < count; i++) {
        if (key_range_overlaps(touches[i].range, segment_range(segment)) &&
            add_position(ckpt, segment, touches[i].position) < 0)
            return -ENOMEM;
    }
    segment->knows_tail = true;
    return 0;
}

static int adopt_touch(struct ckpt *ckpt, const struct touch *touch)
{
    for (struct key key = touch->range.first;;) {
        struct segment *segment;
        int rc = describe_segment(ckpt, key, &segment);
        if (rc == 0 && !segment->knows_tail)
            rc = add_position(ckpt, segment, touch->position);
        if (rc < 0 || !key_less(segment->node.key, touch->range.last))
            return rc;
        key = key_after(segment->node.key);
    }
}

static int adopt_next_touch(struct ckpt *ckpt)
{
    struct adoption *adoption = &ckpt->adoption;
    const int rc =
        adopt_touch(ckpt, &BUFFER_ITEMS(&adoption->touches, struct touch)[adoption->touches_done]);
    if (rc == 0 && ++adoption->touches_done == BUFFER_COUNT(&adoption->touches, struct touch))
        buffer_free(&adoption->touches);
    return rc;
}

static int adopt_next_chain(struct ckpt *ckpt)
{
    struct adoption *adoption = &ckpt->adoption;
    struct btree_entry raw;
    struct segment *segment;
    int rc = btree_seek(&ckpt->index, adoption->next, &raw);
    if (rc == 0 && raw.key.key.hi == INDEX_SPILLS) {
        struct stripe stripe;
        if (raw.key.key.lo < adoption->indexed &&
            spill_decode(raw.value, raw.length, ckpt->volume, &stripe))
            ckpt->spilled_blocks += stripe_blocks(&stripe);
        adoption->next = (struct btree_key){raw.key.key, raw.key.sub + 1};
        return 0;
    }
    if (rc == 0)
        rc = describe_segment(ckpt, raw.key.key, &segment);
    if (rc == -ENOENT || (rc == 0 && key_equal(raw.key.key, KEY_MAX))) {
        adoption->index_done = true;
        ckpt->index_nodes = btree_count_nodes(&ckpt->index);
        return 0;
    }
    if (rc == 0)
        adoption->next = (struct btree_key){key_after(raw.key.key), 0};
    return rc;
}

bool adopt_step(struct ckpt *ckpt)
{
    if (ckpt->adoption.index_done && ckpt->store->dirty_absent_count == 0)
        ckpt->adoption.debt = 0; /* every dirty segment now accounts for itself */
    for (uint32_t i = 0; i < SLICE; i++) {
        if (ckpt->adoption.index_done || ckpt->volume->failure)
            return false;
        const int rc = adopt_tail_is_done(ckpt) ? adopt_next_chain(ckpt) : adopt_next_touch(ckpt);
        if (rc == -E_WAIT)
            return false;
        if (rc < 0)
            volume_fail(ckpt->volume, rc, "reading the segment table or the log index");
    }
    return true;
}
