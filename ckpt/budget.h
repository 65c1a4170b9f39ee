/* What the store has of space and of memory, and what one segment may take. */
#ifndef CKPT_BUDGET_H
#define CKPT_BUDGET_H

#include "ckpt/state.h"

enum {
    CHAIN_BLOCKS_MAX = 256
};

/* The blocks that a store of this size keeps for checkpoints and deletions. */
uint64_t ckpt_reserve_for(const struct super *super);
/* Free blocks that no future image needs. The reserve is among them. */
uint64_t ckpt_spare_blocks(const struct ckpt *ckpt);
/* How many of those the next checkpoint may need for the log index, beyond its share of the
 * reserve, once a commit has changed this many segments. Scattered updates make a checkpoint
 * rewrite all of it.
 */
uint64_t ckpt_index_debt(const struct ckpt *ckpt, uint64_t segments);
/* Blocks of data that a large file could have: in all, and now, once every checkpoint is done. */
uint64_t ckpt_capacity_blocks(const struct ckpt *ckpt);
uint64_t ckpt_available_blocks(const struct ckpt *ckpt);
/* Blocks for files with their share of the store's own structures: in all, and now taken. */
uint64_t ckpt_usable_blocks(const struct ckpt *ckpt);
uint64_t ckpt_used_blocks(const struct ckpt *ckpt);

uint64_t ckpt_memory(const struct ckpt *ckpt);
/* Memory beyond the level that eviction aims for. */
uint64_t ckpt_excess_memory(const struct ckpt *ckpt);

/* Whether a segment should be written for its own sake: to bound it or its chain. */
bool segment_is_hot(const struct segment *segment);

#endif
