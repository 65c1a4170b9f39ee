/* Commits that a member of a cluster has taken back.
 *
 * Acknowledged blocks of the log are never rewritten, so the log is not cut: the superblock lists
 * what no longer counts. Only commits beyond the last checkpoint are ever taken back.
 */
#ifndef DEV_VOIDS_H
#define DEV_VOIDS_H

#include <stddef.h>
#include <stdint.h>

enum {
    VOIDS_MAX = 64
};

/* In the log before `position`, commit `seq` and all later ones are void. */
struct void_span {
    uint64_t position;
    uint64_t seq;
    uint64_t objects; /* the totals's, before that commit */
};

struct voids {
    uint32_t count;
    struct void_span spans[VOIDS_MAX];
};

/* The span that voids the most of the block at `position`, or NULL. */
static inline const struct void_span *voids_at(const struct voids *voids, uint64_t position)
{
    const struct void_span *found = NULL;
    for (uint32_t i = 0; i < voids->count; i++) {
        const struct void_span *span = &voids->spans[i];
        if (position < span->position && (!found || span->seq < found->seq))
            found = span;
    }
    return found;
}

/* Drops the spans that lie wholly before `position`. */
static inline void voids_forget_before(struct voids *voids, uint64_t position)
{
    uint32_t kept = 0;
    for (uint32_t i = 0; i < voids->count; i++) {
        if (voids->spans[i].position > position)
            voids->spans[kept++] = voids->spans[i];
    }
    voids->count = kept;
}

#endif
