/* A repair's checkpoint. It writes new images for the segments that need them, then all three trees
 * afresh from what the check found, and switches to them with a superblock.
 *
 * It takes only blocks that nothing owned, so until that superblock the store is as it was.
 */
#ifndef FSCK_REBUILD_H
#define FSCK_REBUILD_H

#include "fsck/check.h"

/* Writes the edited segments and new trees, then a superblock. With `drain`, also
 * checkpoints what fits, to be rid of the log. Returns how many segments it wrote. */
int64_t rebuild_store(struct check *check, bool salvage, bool drain);

#endif
