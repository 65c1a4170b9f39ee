/* When a checkpoint is due, and which segments it writes.
 *
 * A checkpoint is due when the unindexed tail, the log, memory or free space runs short, or when
 * one is asked for. It takes the overgrown segments first: those that are too heavy or whose chains
 * are too long. Then come those that pin the log's oldest end, and the coldest if memory is short.
 * Apart from the overgrown ones a checkpoint is small, so that writers who wait for it are slowed
 * in small steps.
 *
 * An even load makes many segments fall due together. Some are then taken early, so that the rate
 * of their images stays within half as much again as its average.
 */
#ifndef CKPT_PLAN_H
#define CKPT_PLAN_H

#include "ckpt/state.h"

/* Asks for every commit so far to be checkpointed. That is done when the log's start reaches the
 * position that this returns. */
uint64_t ckpt_want_all(struct ckpt *ckpt);
/* Asks for this many blocks of the log to be made free. */
void ckpt_want_log_room(struct ckpt *ckpt, uint64_t blocks);
/* Asks for one, though nothing is short. */
static inline void ckpt_want_one(struct ckpt *ckpt)
{
    ckpt->checkpoint_wanted = true;
}

/* False while commits must wait for a checkpoint, so that the tail and memory stay bounded. */
bool ckpt_admits(const struct ckpt *ckpt);
/* The same, but it keeps a quarter of the log free. A checkpoint that awaits finality frees
 * nothing, and its commits may become final only through later ones, which need that room. */
bool ckpt_admits_leaving_room(struct ckpt *ckpt);

/* Whether a checkpoint is due. If so, it has chosen the segments. */
bool plan_checkpoint(struct ckpt *ckpt);

#endif
