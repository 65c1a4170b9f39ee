#include "store/check.h"

struct sums {
    uint64_t resident;
    uint64_t dirty;
    uint64_t dirty_absent;
    uint64_t listed;
    uint64_t debt;
    uint64_t credit;
};

static void check_chain(const struct segment *segment)
{
    const struct numbers *chain = &segment->chain;
    for (size_t i = 1; i < chain->count; i++)
        assert(chain->items[i - 1] < chain->items[i]);
    assert(segment->chain_indexed <= chain->count);
    assert(chain->count == 0 || segment->dirty_node.key.hi == chain->items[0]);
    /* What the log index lacks of a chain, the next checkpoint must hear of. */
    assert(segment->listed || segment->chain_indexed == chain->count);
    assert(segment->listed || !(segment->table_stale || segment->index_stale));
}

static void check_segment(const struct segment *segment, struct sums *sums)
{
    const bool is_resident = segment->state == SEGMENT_RESIDENT;
    const bool is_dirty = segment->chain.count > 0;
    assert(!key_less(segment->node.key, segment->first));
    assert(is_resident || (segment->cost.bytes == 0 && segment->dead.count == 0));
    assert(!is_resident || segment->image_seq <= segment->seq);
    assert(is_dirty || segment->dead.count == 0);
    assert(segment->balance ==
           (is_resident && is_dirty ? segment_balance(segment, segment->cost) : 0));
    check_chain(segment);
    sums->resident += is_resident;
    sums->dirty += is_dirty;
    sums->dirty_absent += is_dirty && !is_resident;
    sums->listed += segment->listed;
    sums->debt += segment->balance > 0 ? (uint64_t)segment->balance : 0;
    sums->credit += (segment->balance < 0 ? (uint64_t)-segment->balance : 0) + segment->dead.count;
}

static void check_lists(const struct store *store, struct sums sums)
{
    const struct segment *segment;
    TAILQ_FOREACH(segment, &store->by_use, by_use) {
        assert(segment->state == SEGMENT_RESIDENT && segment->used_tick <= store->tick);
        sums.resident--;
    }
    TAILQ_FOREACH(segment, &store->changed, by_change) {
        assert(segment->listed);
        sums.listed--;
    }
    assert(sums.resident == 0 && sums.listed == 0);

    uint64_t tick = 1;
    const struct store_pin *pin;
    TAILQ_FOREACH(pin, &store->pins, link) {
        assert(pin->tick >= tick && pin->tick <= store->tick);
        tick = pin->tick;
    }
}

void store_check_segments(const struct store *store)
{
    struct sums sums = {.resident = 0};
    const struct segment *before = NULL;
    for (struct keymap_node *at = keymap_first(&store->segments); at; at = keymap_next(at)) {
        assert(!before || key_less(before->node.key, segment_of(at)->first));
        before = segment_of(at);
        check_segment(before, &sums);
    }
    assert(sums.resident == store->resident_count && sums.dirty == store->dirty_count);
    assert(sums.dirty_absent == store->dirty_absent_count);
    assert(sums.debt == store->debt && sums.credit == store->credit);
    check_lists(store, sums);
}

static void check_copies(const struct store *store)
{
    const struct copy *copy;
    TAILQ_FOREACH(copy, &store->copies.by_use, by_use) {
        const struct segment *segment = segment_of(keymap_seek(&store->segments, copy->node.key));
        if (!segment || segment->state != SEGMENT_RESIDENT ||
            key_less(copy->node.key, segment->first))
            continue;
        const struct item *item = store_item(store, copy->node.key);
        assert(!item == !copy->item && (!item || item->size == copy->item->size));
        assert(!item || !item_value(item) ||
               memcmp(item_value(item), item_value(copy->item), item->size) == 0);
    }
}

void store_check_items(const struct store *store)
{
    check_copies(store);
    uint64_t memory = 0;
    struct keymap_node *item = keymap_first(&store->items.map);
    for (struct keymap_node *at = keymap_first(&store->segments); at; at = keymap_next(at)) {
        const struct segment *segment = segment_of(at);
        struct item_cost cost = {0, 0};
        for (; item && !key_less(segment->node.key, item->key); item = keymap_next(item)) {
            assert(segment->state == SEGMENT_RESIDENT && !key_less(item->key, segment->first));
            const struct item_cost more = item_cost(item_of(item), false);
            cost.bytes += more.bytes;
            cost.weight += more.weight;
            memory += item_memory(item_of(item));
        }
        assert(cost.bytes == segment->cost.bytes && cost.weight == segment->cost.weight);
        memory += sizeof(*segment);
    }
    assert(!item && memory == store->memory);
}
