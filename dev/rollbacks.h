/* Stretches of the log whose commits have been rolled back, and so are skipped by every reader.
 *
 * This is how the log is truncated. Its durable blocks are never rewritten, so the superblock lists
 * what no longer counts, and later commits take the same numbers at later positions. It is part of
 * the format: mount, fsck and dump all obey it, whoever rolled back and why. ckpt/rewind.h adds a
 * span, always for commits beyond the last checkpoint, and a checkpoint drops it once the log's
 * start has passed it.
 */
#ifndef DEV_ROLLBACKS_H
#define DEV_ROLLBACKS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    ROLLBACKS_MAX = 64
};

/* In the log before `position`, commit `seq` and all later ones are rolled back. */
struct rollback_span {
    uint64_t position;
    uint64_t seq;
    uint64_t objects; /* the count of objects before that commit */
};

struct rollbacks {
    uint32_t count;
    struct rollback_span spans[ROLLBACKS_MAX];
};

/* The span that covers the most of the block at `position`, or NULL. */
static inline const struct rollback_span *rollbacks_at(const struct rollbacks *rollbacks,
                                                       uint64_t position)
{
    const struct rollback_span *found = NULL;
    for (uint32_t i = 0; i < rollbacks->count; i++) {
        const struct rollback_span *span = &rollbacks->spans[i];
        if (position < span->position && (!found || span->seq < found->seq))
            found = span;
    }
    return found;
}

/* Adds a span that ends beyond all the others. False if there is no room for it. */
static inline bool rollbacks_add(struct rollbacks *rollbacks, struct rollback_span span)
{
    while (rollbacks->count > 0 && rollbacks->spans[rollbacks->count - 1].seq >= span.seq)
        rollbacks->count--; /* the new span covers that one */
    if (rollbacks->count == ROLLBACKS_MAX)
        return false;
    rollbacks->spans[rollbacks->count++] = span;
    return true;
}

/* Drops the spans that lie wholly before `position`. */
static inline void rollbacks_forget_before(struct rollbacks *rollbacks, uint64_t position)
{
    uint32_t kept = 0;
    for (uint32_t i = 0; i < rollbacks->count; i++) {
        if (rollbacks->spans[i].position > position)
            rollbacks->spans[kept++] = rollbacks->spans[i];
    }
    rollbacks->count = kept;
}

#endif
