#include "ckpt/check.h"

#include "dev/btree_check.h"
#include "dev/space_check.h"

static void check_checkpoint(const struct ckpt *ckpt)
{
    const struct checkpoint *current = &ckpt->current;
    const struct wal *wal = ckpt->wal;
    assert(current->phase != CHECKPOINT_IDLE || current->writes == 0);
    assert(current->phase != CHECKPOINT_SWITCHING || ckpt->upgrade != UPGRADE_WRITING);
    assert(ckpt->scrub_transfers == 0 ||
           (current->phase != CHECKPOINT_SWITCHING && ckpt->upgrade != UPGRADE_WRITING));
    if (current->phase < CHECKPOINT_WRITING)
        return;
    assert(current->next.generation > ckpt->super.generation);
    assert(current->next.incompat == ckpt->super.incompat);
    assert(wal->start <= current->next.log_start && current->next.log_indexed <= wal->head);
    assert(current->phase != CHECKPOINT_SWITCHING || current->next.log_indexed <= wal->durable);
}

/* A segment's records must stay in the ring, and an image that no superblock has yet in memory. */
static void check_segment(const struct ckpt *ckpt, const struct segment *segment)
{
    const struct numbers *chain = &segment->chain;
    assert(chain->count == 0 || (chain->items[0] >= ckpt->wal->start &&
                                 chain->items[chain->count - 1] < ckpt->wal->head));
    assert(segment->image_seq <= ckpt->wal->totals.seq || ckpt->rewind.phase == REWIND_DRAINING);
    assert(segment->generation <= ckpt->super.generation || segment->state == SEGMENT_RESIDENT);
}

void ckpt_check(const struct ckpt *ckpt)
{
    const struct wal *wal = ckpt->wal;
    assert(wal->start == ckpt->super.log_start && wal->indexed == ckpt->super.log_indexed);
    assert(ckpt->super.totals.seq <= wal->durable_seq);
    assert(ckpt->volume->blocks == ckpt->super.blocks);
    assert(ckpt->super.totals.seq <= ckpt->final_seq);
    assert(ckpt->store->is_suspended == (ckpt->rewind.phase != REWIND_IDLE));
    check_checkpoint(ckpt);
    btree_check(&ckpt->table);
    btree_check(&ckpt->index);
    space_check(&ckpt->space);

    uint64_t restoring = 0;
    bool has_new_image = false;
    for (struct keymap_node *at = keymap_first(&ckpt->store->segments); at; at = keymap_next(at)) {
        check_segment(ckpt, segment_of(at));
        restoring += segment_of(at)->state == SEGMENT_RESTORING;
        has_new_image |= segment_of(at)->generation > ckpt->super.generation;
    }
    assert(has_new_image || ckpt->current.phase == CHECKPOINT_IDLE || ckpt->current.images == 0);
    assert(restoring >= ckpt->demand_restores);
    assert(restoring <= ckpt->demand_restores + ckpt->background.restores);
}
