/* Checking and repairing the device while the store is in use.
 *
 * A pass begins with a full checkpoint, which empties the log and writes a new superblock. All that
 * is older then hangs from the segment table and the tree of free space, and the pass reads those
 * in the order of their keys, with every image and every external value.
 *
 * 1. A bad block is rewritten in place, and only with bytes that match its checksum. They come from
 *    parity, or else from the store: from memory, or in a cluster from another member.
 * 2. No superblock is written while the scrub has I/O in flight, so no block is reused under it.
 * 3. It starts none while a superblock is due, so a checkpoint waits for one descent at most.
 * 4. It moves only when it is attempted, and can be abandoned at any time.
 */
#ifndef CKPT_SCRUB_H
#define CKPT_SCRUB_H

#include "ckpt/state.h"

struct scrub_counts {
    uint64_t checked;  /* blocks */
    uint64_t total;    /* about as many as it will have checked */
    uint64_t repaired; /* tree nodes, images and values, as are the lost */
    uint64_t lost;
};

/* Begins a pass, in place of any other. */
int scrub_begin(struct ckpt *ckpt);
/* Returns 0 once the pass is complete. -ESRCH: none has begun. */
int scrub_advance(struct ckpt *ckpt);
struct scrub_counts scrub_counts(const struct ckpt *ckpt);
void scrub_destroy(struct ckpt *ckpt);

#endif
