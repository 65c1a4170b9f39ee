/* Turning on the newest format. No stored byte changes: a flag in the superblock lets commits use
 * the format's features, and keeps older releases from opening the store.
 *
 * 1. The flag is durable before anything that needs it is written.
 * 2. It goes in a superblock that is otherwise a copy of the last. A checkpoint could not carry it:
 *    in a cluster one waits for commits to be final, and a member hears of that only from messages
 *    which it may not read until it has been upgraded.
 * 3. The checkpoint under way pauses for that write, and then takes the next generation.
 */
#ifndef CKPT_UPGRADE_H
#define CKPT_UPGRADE_H

#include "ckpt/state.h"

/* Returns 0 once the store has the newest format. After -E_WAIT the upgrade goes on by itself. */
int ckpt_upgrade(struct ckpt *ckpt);

/* Returns whether the checkpoint must pause. */
bool upgrade_step(struct ckpt *ckpt);

#endif
