/* Stretches of the log whose commits have been rolled back, and so are skipped by every reader.
 *
 * Durable blocks of the log are never rewritten, so the log cannot be cut short: the superblock
 * lists what no longer counts. Only commits beyond the last checkpoint are ever discarded.
 */
#ifndef DEV_DISCARDS_H
#define DEV_DISCARDS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    DISCARDS_MAX = 64
};

/* In the log before `position`, commit `seq` and all later ones are discarded. */
struct discard_span {
    uint64_t position;
    uint64_t seq;
    uint64_t objects; /* the count of objects before that commit */
};

struct discards {
    uint32_t count;
    struct discard_span spans[DISCARDS_MAX];
};

/* The span that discards the most of the block at `position`, or NULL. */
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

/* Adds a span that ends beyond all the others. False if there is no room for it. */
static inline bool discards_add(struct discards *discards, struct discard_span span)
{
    while (discards->count > 0 && discards->spans[discards->count - 1].seq >= span.seq)
        discards->count--; /* the new span covers that one */
    if (discards->count == DISCARDS_MAX)
        return false;
    discards->spans[discards->count++] = span;
    return true;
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
