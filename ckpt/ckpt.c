#include "ckpt/parts.h"

#include <errno.h>

enum {
    RESERVE_BLOCKS_MIN = 544, /* half of it takes the largest write that the kernel sends */
    RESERVE_BLOCKS_AMPLE = 32768,
    INDEX_ENTRY_BYTES = BTREE_ENTRY_BYTES + VARINT_BYTES_MAX,
    INDEX_POSITION_BYTES = 4,      /* with its share of an entry */
    INDEX_BLOCKS_PER_POSITION = 8, /* a leaf and its parent, each split, in two copies */
    BLOCKS_PER_OVERHEAD_BLOCK = 40,
    TAIL_FACTOR_MAX = 8
};

static int restore_on_demand(void *context, struct key key)
{
    struct ckpt *ckpt = context;
    struct segment *segment;
    const int rc = describe_segment(ckpt, key, &segment);
    return rc < 0 ? rc : restore_segment(ckpt, segment, RESTORE_DEMAND);
}

/* For copies of images and nodes during a checkpoint. The log index grows with the log, and the
 * tree of free space, all of which one checkpoint can rewrite, with the device. */
uint64_t ckpt_reserve_for(const struct super *super)
{
    return RESERVE_BLOCKS_MIN + super->log_blocks / 4 +
           min_u64(super->blocks / 64, RESERVE_BLOCKS_AMPLE + super->blocks / 1024);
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
        .settled_seq = UINT64_MAX,
        .reserve = ckpt_reserve_for(super),
    };
    store_init(store, (struct store_loader){restore_on_demand, values_load, ckpt});
    btree_init(&ckpt->table, ckpt->volume, &ckpt->space.freed, &super->table);
    btree_init(&ckpt->index, ckpt->volume, &ckpt->space.freed, &super->index);
    return space_init(&ckpt->space, ckpt->volume, super);
}

void ckpt_destroy(struct ckpt *ckpt)
{
    store_destroy(ckpt->store);
    btree_destroy(&ckpt->table);
    btree_destroy(&ckpt->index);
    space_destroy(&ckpt->space);
    buffer_free(&ckpt->spills);
    buffer_free(&ckpt->current.chosen);
    buffer_free(&ckpt->adoption.touches);
}

uint64_t ckpt_step(struct ckpt *ckpt)
{
    if (ckpt->volume->now_ns < ckpt->grace_until_ns && !ckpt->checkpoint_wanted &&
        ckpt_admits(ckpt) && ckpt->wanted_start <= ckpt->wal->start && evict_excess(ckpt) == 0)
        return ckpt->grace_until_ns;
    ckpt->grace_until_ns = 0;
    bool more = adopt_step(ckpt);
    more |= evict_step(ckpt);
    more |= checkpoint_step(ckpt);
    const uint64_t deadline = background_step(ckpt);
    return more ? ckpt->volume->now_ns : deadline;
}

uint64_t ckpt_want_all(struct ckpt *ckpt)
{
    wal_cut(ckpt->wal);
    ckpt->wanted_start = ckpt->wal->head;
    return ckpt->wanted_start;
}

void ckpt_want_log_room(struct ckpt *ckpt, uint64_t blocks)
{
    const struct wal *wal = ckpt->wal;
    ckpt->wanted_start = max_u64(ckpt->wanted_start, excess_u64(wal->head + blocks, wal->blocks));
}

int ckpt_grow(struct ckpt *ckpt, uint64_t blocks)
{
    if (ckpt->volume->blocks >= blocks)
        return 0;
    if (!volume_writable(ckpt->volume))
        return -EROFS;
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
    if (describe_segment(ckpt, key, &segment) == 0 &&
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
    if (segment->cost.bytes > 0 || numbers_reserve(&ckpt->space.freed, blocks) < 0)
        return;
    for (uint32_t i = 0; i < blocks; i++)
        numbers_push(&ckpt->space.freed, segment->image.blocks[i]);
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
            }
            segment->damaged = false;
            store_list_changed(ckpt->store, segment);
        }
    }
    ckpt->checkpoint_wanted = true;
    ckpt_want_all(ckpt);
}

bool ckpt_admits(const struct ckpt *ckpt)
{
    /* A tail that was full at the crash must not hold up the first commits. */
    const struct wal *wal = ckpt->wal;
    const uint64_t tail_max = plan_tail_blocks(ckpt) * TAIL_FACTOR_MAX;
    const uint64_t tail = wal->head - wal->indexed;
    if (tail > tail_max && (wal->head - ckpt->adoption.end > tail_max / 2 || tail > 4 * tail_max))
        return false;
    return ckpt->current.phase == CHECKPOINT_IDLE || ckpt_memory(ckpt) <= ckpt->memory_limit ||
           evict_excess(ckpt) == 0;
}

uint64_t ckpt_spare_blocks(const struct ckpt *ckpt)
{
    return excess_u64(ckpt->space.free, ckpt->store->debt + ckpt->adoption.debt);
}

uint64_t ckpt_index_debt(const struct ckpt *ckpt, uint64_t segments)
{
    const uint64_t positions = ckpt->store->unindexed.positions + segments;
    const uint64_t chains = ckpt->store->unindexed.chains + segments;
    /* A node has two copies. Each that is there may split, and new ones are half full. */
    const uint64_t rewritten =
        min_u64(4 * ckpt->index_nodes, positions * INDEX_BLOCKS_PER_POSITION);
    const uint64_t added =
        4 * (chains * INDEX_ENTRY_BYTES + positions * INDEX_POSITION_BYTES) / BLOCK_BYTES;
    return excess_u64(rewritten + added, ckpt->reserve / 8);
}

/* How many of these blocks a large file's data can have. Each has an entry in an image, with its
 * share of the parity and the trees, and a commit too large for the ring holds that entry twice. */
static uint64_t for_data(uint64_t blocks)
{
    return blocks - div_round_up(blocks, BLOCKS_PER_OVERHEAD_BLOCK);
}

uint64_t ckpt_usable_blocks(const struct ckpt *ckpt)
{
    return excess_u64(ckpt->volume->blocks, ckpt->volume->first_block + ckpt->reserve);
}

static uint64_t unused_blocks(const struct ckpt *ckpt)
{
    const struct space *space = &ckpt->space;
    const uint64_t coming =
        space->pending + space->freed.count + ckpt->store->credit + ckpt->spilled_blocks;
    return excess_u64(space->free + coming,
                      ckpt->store->debt + ckpt->adoption.debt + ckpt->reserve);
}

uint64_t ckpt_capacity_blocks(const struct ckpt *ckpt)
{
    return for_data(ckpt_usable_blocks(ckpt));
}

uint64_t ckpt_available_blocks(const struct ckpt *ckpt)
{
    return for_data(unused_blocks(ckpt));
}

uint64_t ckpt_used_blocks(const struct ckpt *ckpt)
{
    return excess_u64(ckpt_usable_blocks(ckpt), unused_blocks(ckpt));
}

uint64_t ckpt_memory(const struct ckpt *ckpt)
{
    const uint64_t nodes = ckpt->table.nodes + ckpt->index.nodes + ckpt->space.tree.nodes;
    return ckpt->store->memory + ckpt->memory_elsewhere + nodes * BTREE_NODE_MEMORY_BYTES;
}

int ckpt_reserve_spills(struct ckpt *ckpt, size_t count)
{
    return buffer_reserve(&ckpt->spills, count * sizeof(struct spill));
}

void ckpt_note_spill(struct ckpt *ckpt, uint64_t position, const struct stripe *stripe)
{
    const size_t count = BUFFER_COUNT(&ckpt->spills, struct spill);
    struct spill *last = count > 0 ? &BUFFER_ITEMS(&ckpt->spills, struct spill)[count - 1] : NULL;
    if (last && last->stripe.blocks[0] == stripe->blocks[0]) {
        last->position = position;
        return;
    }
    (void)buffer_append(&ckpt->spills, &(struct spill){position, *stripe}, sizeof(*last));
    ckpt->spilled_blocks += stripe_blocks(stripe);
}
