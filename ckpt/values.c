/* Bringing external values into memory, with read-ahead.
 *
 * Items may be replaced or evicted while their blocks are read, so a load finds them again by key.
 */
#include "ckpt/parts.h"

#include "base/checksum.h"

#include <errno.h>
#include <stdlib.h>

enum {
    LOAD_BLOCKS_MAX = 128, /* in one transfer */
    RANDOM_BLOCKS = 16,
    AHEAD_BLOCKS_MAX = 2048,
    AHEAD_GROWTH = 4,
};

struct load {
    struct ckpt *ckpt;
    bool background;
    uint32_t count;
    struct key keys[LOAD_BLOCKS_MAX];
    uint64_t blocks[LOAD_BLOCKS_MAX];
};

static void accept(struct ckpt *ckpt, struct item *item, const uint8_t *value)
{
    const struct item_extent extent = item_extent(item);
    struct item *loaded = item_loaded(item, value); /* first: copying fills the cache faster */
    if (checksum(value, BLOCK_BYTES, ckpt->volume->seed) != extent.checksum) {
        free(loaded);
        item->form = ITEM_DAMAGED;
        ckpt->damage_retry_ns = ckpt->volume->now_ns + VOLUME_RETRY_NS;
        volume_note_damage(ckpt->volume, "file data", extent.block);
        return;
    }
    if (loaded)
        store_swap(ckpt->store, item, loaded);
    else
        item->form = ITEM_UNLOADED;
}

static void on_read(struct transfer *transfer, int result)
{
    (void)result; /* an unreadable block fails its checksum */
    struct load *load = transfer->context;
    struct ckpt *ckpt = load->ckpt;
    struct item *next = NULL;
    for (uint32_t i = 0; i < load->count; i++) {
        const struct key key = load->keys[i];
        struct item *item =
            next && key_equal(next->node.key, key) ? next : store_item(ckpt->store, key);
        next = item ? item_of(keymap_next(&item->node)) : NULL;
        if (item && item->form == ITEM_LOADING && item_extent(item).block == load->blocks[i])
            accept(ckpt, item, transfer_block(transfer, i));
    }
    ckpt->loading_blocks -= load->count;
    ckpt->background.restores -= load->background;
    transfer_free(transfer);
    for (uint32_t i = 0; i < load->count; i++) {
        if (i == 0 || key_object(load->keys[i]) != key_object(load->keys[i - 1]))
            waits_wake(&ckpt->volume->waits, WAIT_VALUES, key_object(load->keys[i]));
    }
    free(load);
}

/* Starts one transfer for the unloaded items from *at up to `last`, and moves *at past them. */
static int load_some(struct ckpt *ckpt, struct keymap_node **at, struct key last, bool background)
{
    struct load load = {.ckpt = ckpt, .background = background};
    struct item *items[LOAD_BLOCKS_MAX] = {NULL};
    for (; *at && !key_less(last, (*at)->key) && load.count < LOAD_BLOCKS_MAX;
         *at = keymap_next(*at)) {
        struct item *item = item_of(*at);
        if (item->form == ITEM_UNLOADED) {
            items[load.count] = item;
            load.keys[load.count] = item->node.key;
            load.blocks[load.count++] = item_extent(item).block;
        }
    }
    if (load.count == 0)
        return 0;

    struct load *kept = malloc(sizeof(*kept));
    struct transfer *transfer = kept ? transfer_new(ckpt->volume, load.blocks, load.count) : NULL;
    if (!transfer) {
        free(kept);
        return -ENOMEM;
    }
    *kept = load;
    for (uint32_t i = 0; i < LOAD_BLOCKS_MAX && items[i]; i++)
        items[i]->form = ITEM_LOADING;
    ckpt->loading_blocks += load.count;
    ckpt->background.restores += background;
    transfer_start(transfer, DEV_READ, on_read, kept);
    return 0;
}

static int load_range(struct ckpt *ckpt, struct key_range range, bool background)
{
    struct keymap_node *at = keymap_seek(&ckpt->store->items.map, range.first);
    int rc = 0;
    while (rc == 0 && at && !key_less(range.last, at->key))
        rc = load_some(ckpt, &at, range.last, background);
    return rc;
}

void values_load_segment(struct ckpt *ckpt, const struct segment *segment, bool background)
{
    (void)load_range(ckpt, segment_range(segment), background); /* only ahead of need */
}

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

int values_load(void *context, struct item *item)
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
    const int rc = load_range(ckpt, range, false);
    if (sequential)
        restore_ahead(ckpt, range);
    return item->form == ITEM_LOADING ? wait_for(&ckpt->volume->waits, WAIT_VALUES, key_object(key))
                                      : rc;
}
