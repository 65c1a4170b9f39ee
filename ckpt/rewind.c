#include "ckpt/rewind.h"

#include "ckpt/adopt.h"
#include "ckpt/checkpoint.h"
#include "ckpt/superseded.h"

#include <errno.h>

enum {
    READ_BLOCKS = 256 /* of the tail at a time, which bounds both memory and a turn's work */
};

static const char doing[] = "rolling back commits";

void rewind_start(struct ckpt *ckpt, uint64_t seq, uint64_t objects)
{
    assert(ckpt->rewind.phase == REWIND_IDLE && volume_writable(ckpt->volume));
    assert(seq > ckpt->final_seq && seq > ckpt->super.totals.seq);
    wal_rewind(ckpt->wal, seq, objects);
    store_set_suspended(ckpt->store, true);
    ckpt->rewind =
        (struct rewind){.phase = REWIND_DRAINING, .span = {ckpt->wal->head, seq, objects}};
}

int rewind_await(struct ckpt *ckpt)
{
    if (ckpt->rewind.phase == REWIND_IDLE)
        return 0;
    return ckpt->rewind.phase == REWIND_FAILED ? -EIO
                                               : wait_for(&ckpt->volume->waits, WAIT_ROOM, 0);
}

/* Memory is half rebuilt, so the store stays suspended. */
static void fail(struct ckpt *ckpt, int code)
{
    ckpt->rewind.phase = REWIND_FAILED;
    volume_fail(ckpt->volume, code, doing);
    waits_wake(&ckpt->volume->waits, WAIT_ROOM, 0);
}

/* A descriptor that differs from the durable table's entry goes altogether. A chain may go on
 * listing rolled-back blocks, since a restore skips their records. */
static void drop_segments(struct ckpt *ckpt)
{
    struct store *store = ckpt->store;
    for (struct keymap_node *node = keymap_first(&store->segments); node;) {
        struct segment *segment = segment_of(node);
        node = keymap_next(node);
        assert(segment->state != SEGMENT_RESTORING);
        const bool is_resident = segment->state == SEGMENT_RESIDENT;
        const bool is_unsaved =
            segment->generation > ckpt->super.generation || segment->table_stale;
        segment->knows_tail |= is_resident;
        if (is_unsaved || (is_resident && segment->seq >= ckpt->rewind.span.seq))
            store_unload(store, segment);
        if (is_unsaved)
            store_remove(store, segment);
    }
    store_unindex_from(store, ckpt->super.log_indexed);
}

static int return_to_superblock(struct ckpt *ckpt)
{
    const struct super *super = &ckpt->super;
    ckpt->checkpoint_wanted |= ckpt->current.phase != CHECKPOINT_IDLE;
    ckpt->current.phase = CHECKPOINT_IDLE;
    ckpt->current.starved = false;
    ckpt->wanted_blocks = 0; /* whoever waits for the store to grow asks again */
    ckpt->segments = super->segments;
    superseded_clear(ckpt);
    drop_segments(ckpt);
    adopt_restart(ckpt);

    btree_destroy(&ckpt->table);
    btree_destroy(&ckpt->index);
    space_destroy(&ckpt->space);
    btree_init(&ckpt->table, ckpt->volume, &ckpt->space.freed, &super->table);
    btree_init(&ckpt->index, ckpt->volume, &ckpt->space.freed, &super->index);
    return space_init(&ckpt->space, ckpt->volume, super);
}

/* After a failed write the store is read-only, and can still be read as rolled back. */
static void on_superblock(struct transfer *transfer, int result)
{
    struct ckpt *ckpt = transfer->context;
    transfer_free(transfer);
    if (result < 0) {
        volume_fail(ckpt->volume, result, doing);
    } else {
        ckpt->super = ckpt->current.next;
        wal_follow_superblock(ckpt->wal, &ckpt->super);
    }
    ckpt->rewind.phase = REWIND_READING;
}

static int switch_superblock(struct ckpt *ckpt)
{
    if (ckpt->current.phase == CHECKPOINT_SWITCHING && !ckpt->volume->failure)
        checkpoint_finish(ckpt); /* it holds only final commits, and is on the device */
    const int rc = return_to_superblock(ckpt);
    if (rc < 0)
        return rc;

    struct super *next = &ckpt->current.next;
    *next = ckpt->super;
    next->generation++;
    if (!rollbacks_add(&next->rollbacks, ckpt->rewind.span))
        return -EOVERFLOW;
    volume_set_rollbacks(ckpt->volume, &next->rollbacks);
    ckpt->rewind.position = ckpt->wal->indexed;
    ckpt->rewind.phase = ckpt->volume->failure ? REWIND_READING : REWIND_SWITCHING;
    if (ckpt->volume->failure)
        return 0;
    struct transfer *transfer = super_transfer(ckpt->volume, next);
    if (!transfer)
        return -ENOMEM;
    transfer_start(transfer, DEV_WRITE_SYNC, on_superblock, ckpt);
    return 0;
}

static uint32_t blocks_to_read(const struct ckpt *ckpt)
{
    return (uint32_t)min_u64(ckpt->wal->head - ckpt->rewind.position, READ_BLOCKS);
}

static void on_tail(void *context, int result)
{
    struct ckpt *ckpt = context;
    struct rewind *rewind = &ckpt->rewind;
    const uint32_t count = blocks_to_read(ckpt);
    for (uint32_t i = 0; result == 0 && i < count; i++) {
        struct wal_cursor cursor;
        result = wal_reader_cursor(rewind->reader, i, &cursor)
                     ? adopt_records(ckpt, &cursor, rewind->position++)
                     : -EBADMSG;
    }
    wal_reader_free(rewind->reader);
    rewind->reader = NULL;
    if (result < 0)
        fail(ckpt, result);
}

static int read_tail(struct ckpt *ckpt)
{
    struct rewind *rewind = &ckpt->rewind;
    if (blocks_to_read(ckpt) > 0)
        return wal_reader_start_span(ckpt->wal, rewind->position, blocks_to_read(ckpt),
                                     &rewind->latest, on_tail, ckpt, &rewind->reader);
    rewind->phase = REWIND_IDLE;
    store_set_suspended(ckpt->store, false);
    waits_wake(&ckpt->volume->waits, WAIT_ROOM, 0);
    return 0;
}

bool rewind_step(struct ckpt *ckpt)
{
    const struct rewind *rewind = &ckpt->rewind;
    assert(ckpt->wal->head == rewind->span.position);
    int rc;
    if (rewind->phase == REWIND_DRAINING && ckpt->volume->transfers == 0)
        rc = switch_superblock(ckpt);
    else if (rewind->phase == REWIND_READING && !rewind->reader)
        rc = read_tail(ckpt);
    else
        return false;
    if (rc < 0)
        fail(ckpt, rc);
    return true;
}
