#include "fs/allocation.h"

#include "fs/file.h"
#include "fs/stream.h"

#include <linux/falloc.h>

enum {
    STEP_BLOCKS = ALLOCATION_STEP_BYTES / BLOCK_BYTES,
    RESTARTS_MAX = 8, /* a file that is truncated again and again must not hold the call for ever */
};

/* If a commit has taken blocks away since the last step, the range is gone through again. */
static struct allocation_progress resume(const struct allocation *allocation,
                                         const struct inode *inode)
{
    struct allocation_progress progress = allocation->done;
    if (progress.offset > 0 && progress.restarts < RESTARTS_MAX &&
        (inode->blocks < progress.blocks || inode->generation != progress.generation))
        progress = (struct allocation_progress){.restarts = progress.restarts + 1};
    progress.offset = max_u64(progress.offset, allocation->offset);
    return progress;
}

int allocation_step(const struct fs_call *call, struct inode *inode, struct allocation *allocation)
{
    const uint64_t end = allocation->offset + allocation->length;
    struct allocation_progress *next = &allocation->next;
    *next = resume(allocation, inode);
    allocation->next_filled.count = 0;
    next->finished = end - next->offset <= ALLOCATION_STEP_BYTES;
    if (next->finished) {
        const uint64_t from =
            allocation->mode & FALLOC_FL_ZERO_RANGE ? allocation->offset : next->offset;
        return fs_allocate(call, inode, allocation->mode, from, end - from);
    }

    int rc = stream_reserve(stream_of_data(call, inode), next->offset,
                            next->offset + ALLOCATION_STEP_BYTES, &allocation->next_filled);
    if (rc == 0)
        rc = numbers_reserve(&allocation->filled, allocation->next_filled.count);
    next->offset += ALLOCATION_STEP_BYTES;
    next->blocks = inode->blocks;
    next->generation = inode->generation;
    return rc < 0 ? rc : inode_save(call, inode);
}

void allocation_advance(struct allocation *allocation)
{
    allocation->done = allocation->next;
    for (size_t i = 0; i < allocation->next_filled.count; i++)
        numbers_push(&allocation->filled, allocation->next_filled.items[i]);
}

/* Where in `filled` the runs of the next undoing step begin. It takes the last ones. */
static size_t undo_start(const struct numbers *filled)
{
    size_t start = filled->count;
    for (uint64_t blocks = 0; start > 0 && blocks < STEP_BLOCKS; start -= 2)
        blocks += filled->items[start - 1] - filled->items[start - 2];
    return start;
}

int allocation_undo_step(const struct fs_call *call, struct inode *inode,
                         const struct allocation *allocation)
{
    const struct numbers *filled = &allocation->filled;
    int rc = 0;
    for (size_t i = undo_start(filled); rc == 0 && i < filled->count; i += 2)
        rc = stream_unreserve(stream_of_data(call, inode), filled->items[i], filled->items[i + 1]);
    return rc < 0 ? rc : inode_save(call, inode);
}

void allocation_retreat(struct allocation *allocation)
{
    allocation->filled.count = undo_start(&allocation->filled);
}

void allocation_free(struct allocation *allocation)
{
    numbers_free(&allocation->filled);
    numbers_free(&allocation->next_filled);
}
