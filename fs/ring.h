/* The daemon's side of a queue's shared memory, in the layout of <lapsefs_ioctl.h>.
 *
 * 1. The client can change any byte at any time. So each value is read once, and then checked, and
 * a batch is copied before anything looks at it.
 * 2. What the daemon goes by, such as its own counts, is kept here and never read back.
 */
#ifndef FS_RING_H
#define FS_RING_H

#include "base/buffer.h"
#include "include/lapsefs_ioctl.h"

#include <stdbool.h>

struct ring {
    struct lapsefs_queue_ring *shared;
    uint32_t bytes;
    uint32_t depth;
    uint32_t taken;
    uint32_t completed;
    uint32_t published;
};

/* Whether a queue can have this shape. */
bool ring_fits(uint32_t depth, uint32_t bytes);
void ring_init(struct ring *ring, void *memory, uint32_t depth, uint32_t bytes);

/* How many batches can be taken, or -EPROTO if the client claims more than it has entries for. */
int ring_count_submitted(const struct ring *ring);
/* Takes the next of those: `copy` gets its bytes, and *reply their place in the memory. After
 * -EINVAL or -ENOMEM it counts as taken too, and must be completed. */
int ring_take(struct ring *ring, struct buffer *copy, uint8_t **reply);
/* Gives the oldest batch that lacks one its result. */
void ring_complete(struct ring *ring, int result);
/* Lets the client see the completed ones. Returns whether to wake it. */
bool ring_publish(struct ring *ring);

/* From now on the client wakes the daemon, which must then look once more before it sleeps. */
void ring_doze(struct ring *ring);
/* Spares it that. */
void ring_stay_awake(struct ring *ring);
void ring_note_pages(struct ring *ring);

#endif
