/* The stripes that hold the records of commits too large for the ring. */
#ifndef CKPT_SPILLS_H
#define CKPT_SPILLS_H

#include "ckpt/state.h"

struct spill {
    uint64_t position;
    struct stripe stripe;
};

/* Tells of a stripe of spilled records that the log points at from `position`, its last mention.
 * Its blocks are freed when the log's start has passed that. */
int ckpt_reserve_spills(struct ckpt *ckpt, size_t count);
void ckpt_add_spill(struct ckpt *ckpt, uint64_t position, const struct stripe *stripe);

#endif
