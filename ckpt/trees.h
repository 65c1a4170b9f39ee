/* A checkpoint's writing of the segment table, the log index and free space, up to one cut through
 * the log.
 *
 * Commits go on while tree nodes are read, so every part can be repeated, and the cut is made by
 * the first attempt that gets through all of them without a pause.
 */
#ifndef CKPT_TREES_H
#define CKPT_TREES_H

#include "ckpt/state.h"

/* Cuts the log at its head, brings the trees up to there and starts their writes. Gives the oldest
 * position of the log that they still need. */
int trees_write(struct ckpt *ckpt, uint64_t *log_start);

#endif
