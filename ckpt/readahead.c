#include "ckpt/readahead.h"

#include "ckpt/describe.h"
#include "ckpt/restore.h"
#include "ckpt/values.h"

enum {
    RANDOM_BLOCKS = 16,
    AHEAD_BLOCKS_MAX = 2048,
    AHEAD_GROWTH = 4,
};

static void restore_ahead(struct ckpt *ckpt, struct key_range range)
{
    struct segment *segment;
    for (struct key key = range.first; describe_segment(ckpt, key, &segment) == 0;) {
        (void)restore_segment(ckpt, segment, RESTORE_READ_AHEAD);
        if (!key_less(segment->node.key, range.last))
            return;
        key = key_after(segment->node.key);
    }
}

/* How many of the blocks just before this one are in memory, up to `max`. A reader is taken to have
 * come through them, so read-ahead grows with the distance that it has covered. */
static uint64_t blocks_behind(struct item *item, uint64_t max)
{
    uint64_t count = 0;
    for (; count < max; count++) {
        struct item *before = item_of(keymap_previous(&item->node));
        if (!before || !item_value(before) ||
            !key_equal(key_after(before->node.key), item->node.key))
            break;
        item = before;
    }
    return count;
}

int readahead_load(void *context, struct item *item)
{
    struct ckpt *ckpt = context;
    if (item->form == ITEM_DAMAGED && ckpt->volume->now_ns < ckpt->damage_retry_ns)
        return -EIO;
    if (item->form == ITEM_DAMAGED)
        item->form = ITEM_UNLOADED;

    const uint64_t ahead_max = min_u64(AHEAD_BLOCKS_MAX, ckpt->memory_limit / 32 / BLOCK_BYTES);
    const uint64_t ahead = AHEAD_GROWTH * blocks_behind(item, ahead_max / AHEAD_GROWTH);
    const bool sequential = ahead >= RANDOM_BLOCKS && ckpt->loading_blocks < ahead_max;
    const struct key key = item->node.key;
    if (item->form == ITEM_LOADING && !sequential)
        return wait_for(&ckpt->volume->waits, WAIT_VALUES, key_object(key));
    const uint64_t blocks = min_u64(sequential ? ahead : RANDOM_BLOCKS - 1, ~key.lo);
    const struct key_range range = {key, {key.hi, key.lo + blocks}};
    const int rc = values_load_range(ckpt, range, false);
    if (sequential)
        restore_ahead(ckpt, range);
    return item->form == ITEM_LOADING ? wait_for(&ckpt->volume->waits, WAIT_VALUES, key_object(key))
                                      : rc;
}
