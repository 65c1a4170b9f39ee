/* One checkpoint, from its images to its superblock. Any failure stops all writing: the previous
 * superblock and the log still hold every commit. plan.h says when one is due. */
#ifndef CKPT_CHECKPOINT_H
#define CKPT_CHECKPOINT_H

#include "ckpt/state.h"

/* Returns whether there is more that it could do at once. */
bool checkpoint_step(struct ckpt *ckpt);
/* Takes in the checkpoint whose superblock has been written. */
void checkpoint_finish(struct ckpt *ckpt);

#endif
