#include "ckpt/values.h"

#include "base/checksum.h"

#include <errno.h>
#include <stdlib.h>

enum {
    LOAD_BLOCKS_MAX = 128, /* in one transfer */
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

int values_load_range(struct ckpt *ckpt, struct key_range range, bool background)
{
    struct keymap_node *at = keymap_seek(&ckpt->store->items.map, range.first);
    int rc = 0;
    while (rc == 0 && at && !key_less(range.last, at->key))
        rc = load_some(ckpt, &at, range.last, background);
    return rc;
}

void values_load_segment(struct ckpt *ckpt, const struct segment *segment, bool background)
{
    (void)values_load_range(ckpt, segment_range(segment), background); /* only ahead of need */
}
