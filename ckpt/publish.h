/* Bringing the three trees up to one cut through the log.
 *
 * Commits go on while tree nodes are read, so every part can be repeated, and the cut is made by
 * the first attempt that gets through all of them without a pause.
 */
#ifndef CKPT_PUBLISH_H
#define CKPT_PUBLISH_H

#include "ckpt/state.h"

/* Brings the trees up to date, cuts the log, starts the writes and fills in the next superblock. */
int publish_trees(struct ckpt *ckpt);

#endif
