#include "store/store.h"

#include <errno.h>
#include <stdlib.h>

enum {
    GATHER_SEGMENTS = 64
};

void store_init(struct store *store, struct store_loader loader)
{
    *store = (struct store){.loader = loader, .tick = 1};
    TAILQ_INIT(&store->pins);
    TAILQ_INIT(&store->by_use);
    TAILQ_INIT(&store->changed);
    copies_init(&store->copies);
}

static void free_segment(struct keymap_node *node)
{
    struct segment *segment = segment_of(node);
    numbers_free(&segment->chain);
    numbers_free(&segment->dead);
    free(segment);
}

void store_destroy(struct store *store)
{
    while (!TAILQ_EMPTY(&store->pins))
        store_unpin(store, TAILQ_FIRST(&store->pins));
    copies_destroy(&store->copies);
    keytable_clear(&store->items, keymap_free_node);
    keymap_clear(&store->segments, free_segment);
}

struct segment *store_find(struct store *store, struct key key)
{
    struct segment *segment = store->last_found;
    if (segment && key_range_holds(segment_range(segment), key))
        return segment;
    segment = segment_of(keymap_seek(&store->segments, key));
    if (!segment || key_less(key, segment->first))
        return NULL;
    store->last_found = segment;
    return segment;
}

void store_need_again(struct store *store)
{
    if (store->needed_tick == 0)
        store->needed_tick = store->tick;
}

void store_pin(struct store *store, struct store_pin *pin)
{
    if (store->needed_tick != 0 && pin->tick == 0) {
        pin->tick = store->needed_tick;
        TAILQ_INSERT_TAIL(&store->pins, pin, link);
    }
    store->needed_tick = 0;
}

void store_unpin(struct store *store, struct store_pin *pin)
{
    if (pin->tick != 0)
        TAILQ_REMOVE(&store->pins, pin, link);
    pin->tick = 0;
}

bool store_is_pinned(const struct store *store, const struct segment *segment)
{
    const struct store_pin *oldest = TAILQ_FIRST(&store->pins);
    return oldest && segment->used_tick >= oldest->tick;
}

static int park(struct store *store, int rc)
{
    assert(rc < 0);
    if (rc == -E_WAIT)
        store_need_again(store);
    return rc;
}

static int await_range(const struct store *store, struct key_range range)
{
    return store->supplier && !store->is_raw
               ? store->supplier->await_range(store->supplier->context, range)
               : 0;
}

static int meet_damage(const struct store *store, const struct segment *segment)
{
    if (!store->supplier || store->is_raw)
        return -EIO;
    const int rc = store->supplier->await_repair(store->supplier->context, segment_range(segment));
    assert(rc < 0);
    return rc;
}

int store_use_anew(struct store *store, struct key key, struct segment **segment)
{
    const int rc = await_range(store, key_range_of(key));
    if (rc < 0)
        return rc;
    struct segment *found = store_find(store, key);
    if (!found || found->state != SEGMENT_RESIDENT || store->is_suspended)
        return park(store, store->loader.restore(store->loader.context, key));
    if (found->damaged && !store->is_raw)
        return meet_damage(store, found);
    if (found->used_tick != store->tick) {
        TAILQ_REMOVE(&store->by_use, found, by_use);
        TAILQ_INSERT_TAIL(&store->by_use, found, by_use);
        found->used_tick = store->tick;
        found->heat += found->heat < UINT32_MAX;
    }
    *segment = found;
    store->last_used = store->supplier || found->damaged ? NULL : found;
    return 0;
}

int store_use_copy(struct store *store, struct key key, const struct copy **copy)
{
    *copy = copies_use(&store->copies, key, store->tick);
    return *copy ? await_range(store, key_range_of(key)) : 0;
}

void store_add_copy(struct store *store, const struct segment *segment, struct key key,
                    const struct item *item)
{
    assert(segment->state == SEGMENT_RESIDENT && !segment->damaged && !store->is_suspended);
    copies_add(&store->copies, key, item, segment->seq, store->tick);
}

bool store_expire_copies(struct store *store)
{
    const struct store_pin *oldest = TAILQ_FIRST(&store->pins);
    return copies_expire(&store->copies, oldest ? oldest->tick : UINT64_MAX);
}

int store_first_in(struct store *store, struct key_range range, struct item **item, uint64_t *seq)
{
    *item = item_of(keymap_first_in(&store->items.map, range));
    /* It is the first only if every segment on the way to it is resident. */
    const struct key last = *item ? (*item)->node.key : range.last;
    for (struct key key = range.first;;) {
        struct segment *segment;
        const int rc = store_use(store, key, &segment);
        if (rc < 0)
            return rc;
        *seq = max_u64(*seq, segment->seq);
        if (!key_less(segment->node.key, last))
            return await_range(store, (struct key_range){range.first, last});
        key = key_after(segment->node.key);
    }
}

int store_gather(struct store *store, struct key_range range)
{
    uint32_t awaited = 0;
    for (struct key key = range.first; awaited < GATHER_SEGMENTS;) {
        struct segment *segment;
        const int rc = store_use(store, key, &segment);
        if (rc < 0 && rc != -E_WAIT)
            return rc;
        awaited += rc == -E_WAIT;
        segment = store_find(store, key); /* none while the table is being read */
        if (!segment || !key_less(segment->node.key, range.last))
            break;
        key = key_after(segment->node.key);
    }
    return awaited > 0 ? -E_WAIT : 0;
}

int store_load(struct store *store, struct item *item)
{
    if (item_value(item))
        return 0;
    const int rc = park(store, store->loader.load(store->loader.context, item));
    return rc == -EIO ? meet_damage(store, store_find(store, item->node.key)) : rc;
}

void store_install(struct store *store, struct segment *segment, struct item *old,
                   struct item *next)
{
    if (old && next)
        keytable_replace(&store->items, &old->entry, &next->entry);
    else if (old)
        keytable_remove(&store->items, &old->entry);
    else if (next)
        keytable_insert(&store->items, &next->entry);

    item_cost_replace(&segment->cost, old, next, false);
    store->memory += (uint64_t)item_memory(next) - item_memory(old);
    if (item_is_external(old)) {
        numbers_push(&segment->dead, item_extent(old).block);
        store->credit++;
    }
}

void store_swap(struct store *store, struct item *old, struct item *next)
{
    keytable_replace(&store->items, &old->entry, &next->entry);
    store->memory += (uint64_t)item_memory(next) - item_memory(old);
    free(old);
}

void store_chain(struct store *store, struct segment *segment, uint64_t position)
{
    struct numbers *chain = &segment->chain;
    if (chain->count > 0 && chain->items[chain->count - 1] >= position)
        return;
    if (chain->count == 0) {
        segment->dirty_node.key = (struct key){position, store->serial++};
        keymap_insert(&store->dirty, &segment->dirty_node);
        store->dirty_count++;
        store->dirty_absent_count += segment->state != SEGMENT_RESIDENT;
    }
    store->unindexed.chains += chain->count == 0;
    store->unindexed.positions++;
    numbers_push(chain, position);
    store_list_changed(store, segment);
}

void store_chain_from_index(struct store *store, struct segment *segment,
                            const struct numbers *chain)
{
    assert(segment->chain.count == 0);
    const struct chain_counts unindexed = store->unindexed;
    for (size_t i = 0; i < chain->count; i++)
        store_chain(store, segment, chain->items[i]);
    store->unindexed = unindexed;
    segment->chain_indexed = segment->chain.count;
}

void store_mark_indexed(struct store *store)
{
    store->unindexed = (struct chain_counts){0, 0};
}

void store_unindex_from(struct store *store, uint64_t position)
{
    store_mark_indexed(store);
    for (struct segment *segment = NULL; (segment = store_next_dirty(store, segment));) {
        const struct numbers *chain = &segment->chain;
        size_t indexed = chain->count;
        while (indexed > 0 && chain->items[indexed - 1] >= position)
            indexed--;
        segment->chain_indexed = indexed;
        store->unindexed.chains += indexed == 0;
        store->unindexed.positions += chain->count - indexed;
        if (indexed < chain->count)
            store_list_changed(store, segment);
    }
}

uint64_t segment_pieces(struct item_cost cost)
{
    return cost.weight <= SEGMENT_WEIGHT_MAX ? 1 : div_round_up(cost.weight, SEGMENT_WEIGHT_TARGET);
}

int64_t segment_balance(const struct segment *segment, struct item_cost cost)
{
    /* Each piece of a split rounds up to a block, has a parity block and takes a table entry. */
    const uint64_t pieces = segment_pieces(cost);
    const uint64_t blocks = pieces == 1 ? stripe_blocks_for(cost.bytes)
                                        : cost.bytes / BLOCK_BYTES + 2 * pieces + pieces / 8;
    return (int64_t)blocks - stripe_blocks(&segment->image);
}

static void set_balance(struct store *store, struct segment *segment, int64_t balance)
{
    if (segment->balance > 0)
        store->debt -= (uint64_t)segment->balance;
    else
        store->credit -= (uint64_t)-segment->balance;
    segment->balance = balance;
    if (balance > 0)
        store->debt += (uint64_t)balance;
    else
        store->credit += (uint64_t)-balance;
}

void store_rebalance(struct store *store, struct segment *segment)
{
    set_balance(store, segment,
                segment->chain.count > 0 ? segment_balance(segment, segment->cost) : 0);
}

struct segment *store_next_dirty(const struct store *store, struct segment *segment)
{
    struct keymap_node *node =
        segment ? keymap_next(&segment->dirty_node) : keymap_first(&store->dirty);
    return CONTAINER_OF(node, struct segment, dirty_node);
}

void store_add(struct store *store, struct segment *segment)
{
    keymap_insert(&store->segments, &segment->node);
    store->memory += sizeof(*segment);
}

void store_set_resident(struct store *store, struct segment *segment, struct segment *successor)
{
    segment->state = SEGMENT_RESIDENT;
    store->resident_count++;
    store->dirty_absent_count -= segment->chain.count > 0;
    if (successor)
        TAILQ_INSERT_BEFORE(successor, segment, by_use);
    else
        TAILQ_INSERT_TAIL(&store->by_use, segment, by_use);
    store_rebalance(store, segment);
}

static void set_absent(struct store *store, struct segment *segment)
{
    if (segment->state == SEGMENT_RESIDENT) {
        TAILQ_REMOVE(&store->by_use, segment, by_use);
        store->resident_count--;
        store->dirty_absent_count += segment->chain.count > 0;
    }
    segment->state = SEGMENT_ABSENT;
    store->last_used = NULL;
    segment->cost = (struct item_cost){0, 0};
    set_balance(store, segment, 0);
    store->credit -= segment->dead.count;
    numbers_free(&segment->dead);
}

void store_unload(struct store *store, struct segment *segment)
{
    struct keymap_node *node = keymap_first_in(&store->items.map, segment_range(segment));
    while (node && !key_less(segment->node.key, node->key)) {
        struct keymap_node *next = keymap_next(node);
        keytable_remove(&store->items, &item_of(node)->entry);
        store->memory -= item_memory(item_of(node));
        free(item_of(node));
        node = next;
    }
    set_absent(store, segment);
}

void store_remove(struct store *store, struct segment *segment)
{
    set_absent(store, segment);
    store_unlist_changed(store, segment);
    if (segment->chain.count > 0) {
        keymap_remove(&store->dirty, &segment->dirty_node);
        store->dirty_count--;
        store->dirty_absent_count--;
    }
    keymap_remove(&store->segments, &segment->node);
    store->memory -= sizeof(*segment);
    store->last_found = NULL;
    free_segment(&segment->node);
}

void store_list_changed(struct store *store, struct segment *segment)
{
    if (!segment->listed)
        TAILQ_INSERT_TAIL(&store->changed, segment, by_change);
    segment->listed = true;
}

void store_unlist_changed(struct store *store, struct segment *segment)
{
    if (segment->listed)
        TAILQ_REMOVE(&store->changed, segment, by_change);
    segment->listed = false;
}
