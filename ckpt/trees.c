#include "ckpt/trees.h"

#include "ckpt/budget.h"
#include "ckpt/spills.h"
#include "ckpt/table.h"
#include "ckpt/writes.h"

#include <errno.h>

static int put_image(struct ckpt *ckpt, struct segment *segment)
{
    uint8_t value[BTREE_VALUE_BYTES_MAX];
    const struct table_entry entry = {segment_range(segment), segment->image_seq,
                                      table_heat_of(segment->heat), segment->damaged,
                                      segment->image};
    const struct btree_entry raw = table_encode(&entry, value);
    int rc = btree_put(&ckpt->table, &raw);
    if (rc == 0 && key_less(segment->first, segment->node.key)) {
        const struct key_range merged = {segment->first, key_before(segment->node.key)};
        rc = btree_delete_range(&ckpt->table, merged);
    }
    segment->table_stale = rc < 0;
    segment->saved_heat = entry.heat;
    return rc;
}

static int drop_chains(struct ckpt *ckpt, struct segment *segment)
{
    struct key_range range = segment_range(segment);
    int rc = 0;
    if (range.last.hi >= INDEX_SPILLS) {
        rc = btree_delete_range(&ckpt->index, key_range_of(range.last));
        range.last = (struct key){INDEX_SPILLS - 1, UINT64_MAX};
    }
    if (rc == 0)
        rc = btree_delete_range(&ckpt->index, range);
    segment->index_stale = rc < 0;
    return rc;
}

static int put_chain(struct ckpt *ckpt, struct segment *segment)
{
    const struct numbers *chain = &segment->chain;
    while (segment->chain_indexed < chain->count) {
        uint8_t value[BTREE_VALUE_BYTES_MAX];
        const size_t nth = segment->chain_indexed / INDEX_POSITIONS_MAX;
        const struct btree_entry raw =
            index_encode(segment->node.key, chain->items, chain->count, nth, value);
        const int rc = btree_put(&ckpt->index, &raw);
        if (rc < 0)
            return rc;
        segment->chain_indexed = (size_t)min_u64((nth + 1) * INDEX_POSITIONS_MAX, chain->count);
    }
    return 0;
}

static int put_segments(struct ckpt *ckpt)
{
    struct segment *segment;
    struct segment *next;
    TAILQ_FOREACH_SAFE(segment, &ckpt->store->changed, by_change, next) {
        int rc = segment->table_stale ? put_image(ckpt, segment) : 0;
        if (rc == 0 && segment->index_stale)
            rc = drop_chains(ckpt, segment);
        if (rc == 0)
            rc = put_chain(ckpt, segment);
        if (rc < 0)
            return rc;
        if (!segment_is_hot(segment)) /* else it waits for the next checkpoint's plan */
            store_unlist_changed(ckpt->store, segment);
    }
    return 0;
}

static int put_spills(struct ckpt *ckpt)
{
    for (; ckpt->spills.size > 0; ckpt->spills.size -= sizeof(struct spill)) {
        uint8_t value[BTREE_VALUE_BYTES_MAX];
        const struct spill *spill = &BUFFER_ITEMS(
            &ckpt->spills, struct spill)[BUFFER_COUNT(&ckpt->spills, struct spill) - 1];
        const struct btree_entry raw = index_encode_spill(spill->position, &spill->stripe, value);
        const int rc = btree_put(&ckpt->index, &raw);
        if (rc < 0)
            return rc;
    }
    buffer_free(&ckpt->spills);
    return 0;
}

static int free_spills_before(struct ckpt *ckpt, uint64_t position)
{
    const struct key_range range = {{INDEX_SPILLS, 0}, {INDEX_SPILLS, position - 1}};
    struct btree_entry raw;
    int rc = -ENOENT;
    while (position > 0 && (rc = btree_first_in(&ckpt->index, range, &raw)) == 0) {
        struct stripe stripe;
        if (!spill_decode(raw.value, raw.length, ckpt->volume, &stripe))
            return -EUCLEAN;
        rc = btree_delete(&ckpt->index, raw.key);
        if (rc == 0)
            rc = free_list_reserve(&ckpt->space.freed, stripe_blocks(&stripe));
        if (rc < 0)
            return rc;
        free_list_add(&ckpt->space.freed, stripe.blocks, stripe_blocks(&stripe));
        ckpt->spilled_blocks -= stripe_blocks(&stripe);
    }
    return rc == -ENOENT ? 0 : rc;
}

static uint64_t oldest_needed(const struct ckpt *ckpt)
{
    if (!ckpt->adoption.index_done)
        return ckpt->wal->start;
    const struct segment *oldest = store_next_dirty(ckpt->store, NULL);
    return oldest ? oldest->chain.items[0] : ckpt->wal->head;
}

static void take_node_blocks(void *space, uint64_t blocks[2])
{
    space_take_apart(space, blocks);
}

/* Placing nodes changes free space, whose tree then has nodes to place. It ends soon: a node is
 * placed once, and a bitmap keeps its size. */
static int place_nodes(struct ckpt *ckpt, struct btree *const trees[], size_t count)
{
    for (;;) {
        int rc = space_save(&ckpt->space);
        uint64_t blocks = 0;
        for (size_t i = 0; i < count; i++)
            blocks += btree_blocks_wanted(trees[i]);
        if (rc == 0)
            rc = space_prepare(&ckpt->space, blocks);
        if (rc < 0 || (blocks == 0 && space_is_saved(&ckpt->space)))
            return rc;
        for (size_t i = 0; i < count; i++)
            btree_place(trees[i], take_node_blocks, &ckpt->space);
    }
}

int trees_write(struct ckpt *ckpt, uint64_t *log_start)
{
    struct btree *const trees[] = {&ckpt->table, &ckpt->index, &ckpt->space.tree};
    wal_cut(ckpt->wal);
    *log_start = oldest_needed(ckpt);
    int rc = put_segments(ckpt);
    if (rc == 0)
        rc = put_spills(ckpt);
    if (rc == 0)
        rc = free_spills_before(ckpt, *log_start);
    if (rc == 0)
        rc = place_nodes(ckpt, trees, ARRAY_COUNT(trees));
    for (size_t i = 0; rc == 0 && i < ARRAY_COUNT(trees); i++)
        rc = btree_write(trees[i], checkpoint_write, ckpt);
    if (rc == 0) {
        store_mark_indexed(ckpt->store);
        ckpt->index_nodes = btree_count_nodes(&ckpt->index);
    }
    return rc;
}
