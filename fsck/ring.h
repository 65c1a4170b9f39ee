/* Finding the end of the log, at the position where a mount would find it. A mount looks only a
 * little further for proof that the log was once longer, while this pass reads the whole ring. */
#ifndef FSCK_RING_H
#define FSCK_RING_H

#include "fsck/check.h"

enum {
    RING_READ_BLOCKS = 256
};

/* The blocks at these positions, or from the first on if `adjacent`, with their patches. */
struct transfer *ring_read(struct check *check, const uint64_t *positions, uint32_t count,
                           bool adjacent);
void ring_find_end(struct check *check);

#endif
