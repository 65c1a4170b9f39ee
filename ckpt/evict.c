#include "ckpt/evict.h"

#include "ckpt/budget.h"
#include "ckpt/describe.h"

enum {
    VISITS_MAX = 512,
    EVICTIONS_PER_STEP = 16,
};

static bool can_evict(const struct ckpt *ckpt, const struct segment *segment)
{
    if (store_is_pinned(ckpt->store, segment))
        return false;
    /* Nothing can be checkpointed on a read-only store, but the log there holds still. */
    if (!volume_writable(ckpt->volume) && segment->chain.count > 0 &&
        segment->chain.items[segment->chain.count - 1] >= ckpt->wal->durable)
        return false;
    return segment->generation <= ckpt->super.generation &&
           (!volume_writable(ckpt->volume) || (segment->chain.count == 0 && !segment->listed));
}

/* Counted from the last time, or a tree with many inner nodes would lose each leaf as it came. */
static void shed(const struct ckpt *ckpt, struct btree *tree)
{
    if (excess_u64(tree->nodes, tree->nodes_kept) * BTREE_NODE_MEMORY_BYTES >
        ckpt->memory_limit / 16)
        btree_shed(tree);
}

/* A pin also holds all that others have restored since. Its call's next attempt lets those go. */
static void renew_pins(struct ckpt *ckpt)
{
    if (ckpt->restored != ckpt->restored_at_renewal)
        waits_wake_all(&ckpt->volume->waits);
    ckpt->restored_at_renewal = ckpt->restored;
}

bool evict_step(struct ckpt *ckpt)
{
    if (ckpt->current.phase == CHECKPOINT_IDLE) {
        shed(ckpt, &ckpt->space.tree);
        /* A descriptor needs leaves of both at once. */
        if (ckpt->table.loading == 0 && ckpt->index.loading == 0) {
            shed(ckpt, &ckpt->table);
            shed(ckpt, &ckpt->index);
        }
    }

    if (store_expire_copies(ckpt->store))
        return true;
    uint32_t evicted = 0;
    struct segment *segment = TAILQ_FIRST(&ckpt->store->by_use);
    for (uint32_t i = 0; segment && i < VISITS_MAX && ckpt_excess_memory(ckpt) > 0; i++) {
        struct segment *next = TAILQ_NEXT(segment, by_use);
        if (can_evict(ckpt, segment)) {
            store_unload(ckpt->store, segment);
            describe_forget(ckpt, segment);
            ckpt->evicted++;
            ckpt->background.active = false;
            waits_wake(&ckpt->volume->waits, WAIT_ROOM, 0);
            if (++evicted == EVICTIONS_PER_STEP)
                return true;
        } else if (store_is_pinned(ckpt->store, segment)) {
            renew_pins(ckpt);
        }
        segment = next;
    }
    return false;
}
