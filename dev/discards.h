/* Commits that a member of a cluster has taken back.
 *
 * Acknowledged blocks of the log are never rewritten, so the log is not cut: the superblock lists
 * what no longer counts. Only commits beyond the last checkpoint are ever taken back.
 */
#ifndef DEV_DISCARDS_H
#define DEV_DISCARDS_H

#include <stddef.h>
#include <stdint.h>

enum {
    DISCARDS_MAX = 64
};

/* In the log before `position`, commit `seq` and all later ones are void. */
struct discard_span {
    uint64_t position;
    uint64_t seq;
    uint64_t objects; /* the totals's, before that commit */
};

struct discards {
    uint32_t count;
    struct discard_span spans[DISCARDS_MAX];
};

/* The span that voids the most of the block at `position`, or NULL. */
static inline const struct discard_span *discards_at(const struct discards *discards,
                                                     uint64_t position)
{
    const struct discard_span *found = NULL;
    for (uint32_t i = 0; i < discards->count; i++) {
        const struct discard_span *span = &discards->spans[i];
        if (position < span->position && (!found || span->seq < found->seq))
            found = span;
    }
    return found;
}

/* Drops the spans that lie wholly before `position`. */
static inline void discards_forget_before(struct discards *discards, uint64_t position)
{
    uint32_t kept = 0;
    for (uint32_t i = 0; i < discards->count; i++) {
        if (discards->spans[i].position > position)
            discards->spans[kept++] = discards->spans[i];
    }
    discards->count = kept;
}

#endif
