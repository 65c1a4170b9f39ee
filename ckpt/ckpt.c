#include "ckpt/ckpt.h"

#include "ckpt/adopt.h"
#include "ckpt/background.h"
#include "ckpt/checkpoint.h"
#include "ckpt/describe.h"
#include "ckpt/evict.h"
#include "ckpt/readahead.h"
#include "ckpt/restore.h"
#include "ckpt/superseded.h"

#include <errno.h>

#define GRACE_NS (20 * NS_PER_MS)

static int restore_on_demand(void *context, struct key key)
{
    struct ckpt *ckpt = context;
    if (ckpt->rewind.phase != REWIND_IDLE)
        return rewind_await(ckpt);
    struct segment *segment;
    const int rc = describe_segment(ckpt, key, &segment);
    return rc < 0 ? rc : restore_segment(ckpt, segment, RESTORE_DEMAND);
}

int ckpt_init(struct ckpt *ckpt, struct wal *wal, struct store *store, const struct super *super,
              uint64_t memory_limit)
{
    *ckpt = (struct ckpt){
        .volume = wal->volume,
        .wal = wal,
        .store = store,
        .super = *super,
        .memory_limit = memory_limit,
        .segments = super->segments,
        .heat_saved_ns = wal->volume->now_ns,
        .final_seq = UINT64_MAX,
        .replay_end_seq = UINT64_MAX,
        .reserve = ckpt_reserve_for(super),
    };
    store_init(store, (struct store_loader){restore_on_demand, readahead_load, ckpt});
    btree_init(&ckpt->table, ckpt->volume, &ckpt->space.freed, &super->table);
    btree_init(&ckpt->index, ckpt->volume, &ckpt->space.freed, &super->index);
    return space_init(&ckpt->space, ckpt->volume, super);
}

void ckpt_destroy(struct ckpt *ckpt)
{
    scrub_destroy(ckpt);
    store_destroy(ckpt->store);
    btree_destroy(&ckpt->table);
    btree_destroy(&ckpt->index);
    space_destroy(&ckpt->space);
    buffer_free(&ckpt->spills);
    buffer_free(&ckpt->current.chosen);
    superseded_clear(ckpt);
    buffer_free(&ckpt->adoption.touches);
}

int ckpt_recover(struct ckpt *ckpt, enum recovery_mode mode, struct error *error)
{
    const int rc = adopt_scan(ckpt, error);
    if (rc < 0)
        return rc;
    background_start(ckpt, mode);
    if (mode != RECOVERY_EAGER)
        ckpt->grace_until_ns = ckpt->volume->now_ns + GRACE_NS;
    return 0;
}

uint64_t ckpt_step(struct ckpt *ckpt, uint64_t memory_elsewhere)
{
    ckpt->memory_elsewhere = memory_elsewhere;
    if (ckpt->rewind.phase != REWIND_IDLE)
        return rewind_step(ckpt) ? ckpt->volume->now_ns : UINT64_MAX;
    const bool is_upgrading = ckpt->upgrade != UPGRADE_IDLE && upgrade_step(ckpt);
    if (ckpt->volume->now_ns < ckpt->grace_until_ns && !ckpt->checkpoint_wanted &&
        ckpt_admits(ckpt) && ckpt->wanted_start <= ckpt->wal->start &&
        ckpt_excess_memory(ckpt) == 0)
        return ckpt->grace_until_ns;
    ckpt->grace_until_ns = 0;
    bool more = adopt_step(ckpt);
    more |= evict_step(ckpt);
    more |= !is_upgrading && checkpoint_step(ckpt);
    const uint64_t deadline = background_step(ckpt);
    return more ? ckpt->volume->now_ns : deadline;
}

void ckpt_set_final(struct ckpt *ckpt, uint64_t seq)
{
    assert(seq <= ckpt->wal->totals.seq);
    assert(seq >= ckpt->final_seq || ckpt->final_seq == UINT64_MAX);
    if (seq != ckpt->final_seq)
        waits_wake_up_to(&ckpt->volume->waits, WAIT_DURABLE, seq);
    ckpt->final_seq = seq;
}

void ckpt_set_annotator(struct ckpt *ckpt, void (*annotate)(void *context, struct super *super),
                        void *context)
{
    ckpt->annotate = annotate;
    ckpt->annotate_context = context;
}

int ckpt_grow(struct ckpt *ckpt, uint64_t blocks)
{
    if (ckpt->volume->blocks >= blocks)
        return 0;
    if (!volume_writable(ckpt->volume))
        return -EROFS;
    if (ckpt->rewind.phase != REWIND_IDLE)
        return rewind_await(ckpt);
    if (blocks > ckpt->wanted_blocks) {
        const int rc = space_prepare_growth(&ckpt->space, blocks);
        if (rc < 0)
            return rc;
        ckpt->wanted_blocks = blocks;
        ckpt->checkpoint_wanted = true;
    }
    return wait_for(&ckpt->volume->waits, WAIT_ROOM, 0);
}

int ckpt_version_of(struct ckpt *ckpt, struct key key, struct key_range *range, uint64_t *seq)
{
    struct segment *segment;
    assert(ckpt->rewind.phase == REWIND_IDLE);
    int rc = describe_segment(ckpt, key, &segment);
    if (rc == 0 && segment->state == SEGMENT_ABSENT)
        rc = adopt_tail_for(ckpt, segment);
    if (rc == 0 && segment->chain.count > 0)
        rc = store_use(ckpt->store, key, &segment);
    if (rc < 0)
        return rc;
    *range = segment_range(segment);
    *seq = segment->state == SEGMENT_RESIDENT ? segment->seq : segment->image_seq;
    describe_forget(ckpt, segment);
    return 0;
}

void ckpt_warm(struct ckpt *ckpt, struct key key)
{
    struct segment *segment;
    if (ckpt->rewind.phase == REWIND_IDLE && describe_segment(ckpt, key, &segment) == 0 &&
        restore_segment(ckpt, segment, RESTORE_READ_AHEAD) == 0 && !segment->damaged) {
        store_begin_call(ckpt->store);
        (void)store_use(ckpt->store, key, &segment);
    }
}

/* A segment that was lost and should be empty gets no record, so no checkpoint would replace
 * its image. */
static void drop_lost_image(struct ckpt *ckpt, struct segment *segment)
{
    const uint32_t blocks = stripe_blocks(&segment->image);
    if (segment->cost.bytes > 0 || free_list_reserve(&ckpt->space.freed, blocks) < 0)
        return;
    free_list_add(&ckpt->space.freed, segment->image.blocks, blocks);
    segment->image = (struct stripe){.bytes = 0};
}

void ckpt_trust(struct ckpt *ckpt, struct key_range range)
{
    struct keymap_node *node = keymap_seek(&ckpt->store->segments, range.first);
    for (; node && !key_less(range.last, node->key); node = keymap_next(node)) {
        struct segment *segment = segment_of(node);
        if (segment->state == SEGMENT_RESIDENT && key_range_holds(range, segment->first)) {
            if (segment->damaged && segment->chain.count == 0) {
                drop_lost_image(ckpt, segment);
                segment->table_stale = true;
                segment->generation = ckpt->super.generation + 1;
            }
            segment->damaged = false;
            store_list_changed(ckpt->store, segment);
        }
    }
    ckpt->checkpoint_wanted = true;
    ckpt_want_all(ckpt);
}
