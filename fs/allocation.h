/* A large plain fallocate, made of many small transactions to bound its memory and its turns.
 *
 * 1. All but the last step only set blocks aside, which changes no byte, size or time. So a crash
 *    or another caller finds the file as it was, with more blocks.
 * 2. The last step does the rest: it zeroes, and sets the size and the times.
 * 3. Undoing drops the blocks that these steps set aside, except those written since.
 *
 * A step changes nothing here until allocation_advance says that it has committed.
 */
#ifndef FS_ALLOCATION_H
#define FS_ALLOCATION_H

#include "fs/inode.h"

#define ALLOCATION_STEP_BYTES (8 * MIB)

struct allocation_progress {
    uint64_t offset; /* the blocks before it are set aside */
    uint64_t blocks; /* the inode's after the last step, to notice a truncation */
    uint32_t generation;
    uint32_t restarts;
    bool finished;
};

/* It starts zeroed, but for the first three. */
struct allocation {
    uint32_t mode;
    uint64_t offset;
    uint64_t length;
    struct allocation_progress done;
    struct numbers filled; /* the first block and the end of each run of holes that it has filled */

    /* What the last attempt at a step comes to. */
    struct allocation_progress next;
    struct numbers next_filled;
};

int allocation_step(const struct fs_call *call, struct inode *inode, struct allocation *allocation);
void allocation_advance(struct allocation *allocation);

/* Whether there is anything to undo. */
static inline bool allocation_has_blocks(const struct allocation *allocation)
{
    return allocation->filled.count > 0;
}

int allocation_undo_step(const struct fs_call *call, struct inode *inode,
                         const struct allocation *allocation);
/* The undoing step has committed. */
void allocation_retreat(struct allocation *allocation);

void allocation_free(struct allocation *allocation);

#endif
