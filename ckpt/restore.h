/* Restoring one segment: its image, then its own records from the log, in order.
 *
 * All the reads come first and the replay is one step, so nobody sees a segment half restored.
 * A read that failed may work later, and leaves the segment absent. Damage will not go away: the
 * segment keeps what could be read and is marked, so that it stops pinning the log.
 */
#ifndef CKPT_RESTORE_H
#define CKPT_RESTORE_H

#include "ckpt/state.h"

enum restore_cause {
    RESTORE_DEMAND,
    RESTORE_CHECKPOINT,
    RESTORE_READ_AHEAD, /* this and the next also load the external values */
    RESTORE_BACKGROUND,
};

/* Returns 0 if the segment is resident. */
int restore_segment(struct ckpt *ckpt, struct segment *segment, enum restore_cause cause);

#endif
