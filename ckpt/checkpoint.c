#include "ckpt/checkpoint.h"

#include "ckpt/adopt.h"
#include "ckpt/budget.h"
#include "ckpt/image.h"
#include "ckpt/plan.h"
#include "ckpt/restore.h"
#include "ckpt/superseded.h"
#include "ckpt/trees.h"
#include "ckpt/writes.h"

#include <errno.h>

enum {
    PAUSED = 1 /* nothing is due */
};

#define WRITING_BYTES_MAX (4 * MIB) /* they are copies, and the log's writes queue behind them */

static int write_chosen(struct ckpt *ckpt, struct key key)
{
    struct segment *segment = store_find(ckpt->store, key);
    if (!segment || segment->chain.count == 0 || segment->generation > ckpt->super.generation)
        return 0;
    const int rc = restore_segment(ckpt, segment, RESTORE_CHECKPOINT);
    return rc < 0 ? rc : image_write(ckpt, segment);
}

/* One at a time, so that calls are served in between. */
static int write_images(struct ckpt *ckpt)
{
    struct checkpoint *checkpoint = &ckpt->current;
    const size_t count = BUFFER_COUNT(&checkpoint->chosen, struct key);
    int rc = 0;
    if (checkpoint->written < count) {
        if (checkpoint->writing_blocks * BLOCK_BYTES >
            min_u64(WRITING_BYTES_MAX, ckpt->memory_limit / 16))
            return PAUSED;
        rc = write_chosen(ckpt, BUFFER_ITEMS(&checkpoint->chosen, struct key)[checkpoint->written]);
        if (rc == 0 && ++checkpoint->written < count)
            return 0;
    }
    /* Out of room: ending the checkpoint frees the old images, and the next one goes on. */
    const bool starved = rc == -ENOSPC && checkpoint->images == 0;
    if (rc < 0 && (rc != -ENOSPC || (starved && checkpoint->starved)))
        return rc;
    checkpoint->starved = starved;
    checkpoint->phase = CHECKPOINT_TREES;
    return 0;
}

static void fill_super(struct ckpt *ckpt, uint64_t log_start)
{
    const struct wal *wal = ckpt->wal;
    struct super *next = &ckpt->current.next;
    *next = ckpt->super;
    next->generation++;
    next->blocks = max_u64(next->blocks, ckpt->wanted_blocks);
    next->log_start = log_start;
    next->log_indexed = wal->head;
    next->term = wal->term;
    next->totals = wal->totals;
    next->debt = ckpt->store->debt + ckpt->adoption.debt;
    next->free_blocks = ckpt->space.free + ckpt->space.pending + next->blocks - ckpt->super.blocks;
    next->free_hint = ckpt->space.first_free;
    next->segments = ckpt->segments;
    next->table = ckpt->table.root.ref;
    next->index = ckpt->index.root.ref;
    next->name_seed = ckpt->volume->name_seed;
    rollbacks_forget_before(&next->rollbacks, log_start);
    if (ckpt->annotate)
        ckpt->annotate(ckpt->annotate_context, next);
    next->space = ckpt->space.tree.root.ref;
}

static int write_trees(struct ckpt *ckpt)
{
    uint64_t log_start;
    const int rc = trees_write(ckpt, &log_start);
    if (rc == 0) {
        fill_super(ckpt, log_start);
        ckpt->current.phase = CHECKPOINT_WRITING;
    }
    return rc;
}

void checkpoint_finish(struct ckpt *ckpt)
{
    assert(ckpt->current.phase == CHECKPOINT_SWITCHING);
    assert(ckpt->current.writes == 0);
    assert(ckpt->current.next.generation == ckpt->super.generation + 1);
    ckpt->super = ckpt->current.next;
    wal_follow_superblock(ckpt->wal, &ckpt->super);
    space_release(&ckpt->space);
    superseded_clear(ckpt);
    if (ckpt->super.blocks > ckpt->volume->blocks) {
        space_grow(&ckpt->space, ckpt->super.blocks);
        ckpt->reserve = ckpt_reserve_for(&ckpt->super);
    }
    ckpt->current.phase = CHECKPOINT_IDLE;
    ckpt->checkpoints++;
    waits_wake(&ckpt->volume->waits, WAIT_ROOM, 0);
}

static int start_last(struct ckpt *ckpt, struct transfer *transfer, enum dev_opcode opcode,
                      enum checkpoint_phase phase)
{
    if (!transfer)
        return -ENOMEM;
    checkpoint_start(ckpt, transfer, opcode);
    ckpt->current.phase = phase;
    /* Commits that the checkpoint waits for may pass now. */
    waits_wake(&ckpt->volume->waits, WAIT_ROOM, 0);
    return PAUSED;
}

/* Returns 0 if it can go on at once, and PAUSED or -E_WAIT if that is for a later step. */
static int advance(struct ckpt *ckpt)
{
    struct checkpoint *checkpoint = &ckpt->current;
    if (checkpoint->phase >= CHECKPOINT_WRITING && checkpoint->writes > 0)
        return PAUSED;
    switch (checkpoint->phase) {
    case CHECKPOINT_IDLE:
        if (!adopt_tail_is_done(ckpt) || !plan_checkpoint(ckpt))
            return PAUSED;
        checkpoint->written = 0;
        checkpoint->images = 0;
        checkpoint->phase = CHECKPOINT_IMAGES;
        break;
    case CHECKPOINT_IMAGES:
        return write_images(ckpt);
    case CHECKPOINT_TREES:
        return write_trees(ckpt);
    case CHECKPOINT_WRITING:
        return start_last(ckpt, transfer_new(ckpt->volume, NULL, 0), DEV_FLUSH,
                          CHECKPOINT_FLUSHING);
    case CHECKPOINT_FLUSHING:
        if (ckpt->wal->durable < checkpoint->next.log_indexed || ckpt_awaits_finality(ckpt) ||
            ckpt->scrub_transfers > 0)
            return PAUSED;
        return start_last(ckpt, super_transfer(ckpt->volume, &checkpoint->next), DEV_WRITE_SYNC,
                          CHECKPOINT_SWITCHING);
    case CHECKPOINT_SWITCHING:
        checkpoint_finish(ckpt);
        break;
    }
    return 0;
}

bool checkpoint_step(struct ckpt *ckpt)
{
    if (!volume_writable(ckpt->volume))
        return false;
    const int rc = advance(ckpt);
    if (rc < 0 && rc != -E_WAIT)
        volume_fail(ckpt->volume, rc, "a checkpoint");
    return rc == 0;
}
