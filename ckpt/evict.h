/* Keeping within the memory limit: the least recently used clean segments are dropped, and come
 * back as they do after a crash. plan.c makes the cold dirty ones clean. */
#ifndef CKPT_EVICT_H
#define CKPT_EVICT_H

#include "ckpt/state.h"

/* Returns whether there is more that it could do at once. */
bool evict_step(struct ckpt *ckpt);

#endif
