/* The descriptors that a checkpoint has replaced by images of commits that are not final. Their
 * blocks are not released before the checkpoint ends, so until then they still give the past. */
#ifndef CKPT_SUPERSEDED_H
#define CKPT_SUPERSEDED_H

#include "ckpt/state.h"

/* Copies `count` adjacent descriptors. */
int superseded_keep(struct ckpt *ckpt, struct segment *first, uint32_t count);
/* The latest that holds `key` and whose image is from before commit `seq`, or NULL. */
const struct superseded *superseded_find(const struct ckpt *ckpt, struct key key, uint64_t seq);
void superseded_clear(struct ckpt *ckpt);

/* It shares the segment's chain. */
static inline struct superseded superseded_from(const struct segment *segment)
{
    return (struct superseded){segment_range(segment), segment->damaged,    segment->image,
                               segment->image_seq,     segment->generation, segment->chain};
}

#endif
