#include "ckpt/budget.h"

enum {
    RESERVE_BLOCKS_MIN = 544, /* half of it takes the largest write that the kernel sends */
    RESERVE_BLOCKS_AMPLE = 32768,
    INDEX_ENTRY_BYTES = BTREE_ENTRY_BYTES + VARINT_BYTES_MAX,
    INDEX_POSITION_BYTES = 4,      /* with its share of an entry */
    INDEX_BLOCKS_PER_POSITION = 8, /* a leaf and its parent, each split, in two copies */
    BLOCKS_PER_OVERHEAD_BLOCK = 40,
    DEAD_BLOCKS_MAX = 256,
    LEVEL_PERCENT = 88, /* of memory; the rest is for what arrives during a checkpoint */
};

/* For copies of images and nodes during a checkpoint. The log index grows with the log, and the
 * tree of free space, all of which one checkpoint can rewrite, with the device. */
uint64_t ckpt_reserve_for(const struct super *super)
{
    return RESERVE_BLOCKS_MIN + super->log_blocks / 4 +
           min_u64(super->blocks / 64, RESERVE_BLOCKS_AMPLE + super->blocks / 1024);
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
        space->pending + space->freed.blocks.count + ckpt->store->credit + ckpt->spilled_blocks;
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
    return ckpt->store->memory + ckpt->store->copies.memory + ckpt->memory_elsewhere +
           nodes * BTREE_NODE_MEMORY_BYTES;
}

uint64_t ckpt_excess_memory(const struct ckpt *ckpt)
{
    /* However much transactions hold, segments keep enough to work with. */
    const uint64_t level = ckpt->memory_limit / 100 * LEVEL_PERCENT;
    return min_u64(excess_u64(ckpt_memory(ckpt), level),
                   excess_u64(ckpt->store->memory, ckpt->memory_limit / 8));
}

bool segment_is_hot(const struct segment *segment)
{
    /* Of an absent segment only the chain is known; the checkpoint restores it. */
    return segment->chain.count >= CHAIN_BLOCKS_MAX ||
           (segment->state == SEGMENT_RESIDENT &&
            (segment->cost.weight > SEGMENT_WEIGHT_MAX || segment->dead.count >= DEAD_BLOCKS_MAX));
}
