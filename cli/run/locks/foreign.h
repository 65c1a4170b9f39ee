/* Locks on files that are not in the view: those of another file system, such as /run/lock, and
 * those behind an inherited descriptor.
 *
 * The command takes such a lock for real, and releases it before its changes appear. Another
 * process could then take it, read the old state, and overwrite the commit. So the commit takes the
 * lock again: that process has by then either finished, which validation sees, or not begun.
 */
#ifndef CLI_RUN_LOCKS_FOREIGN_H
#define CLI_RUN_LOCKS_FOREIGN_H

#include "cli/run/locks/state.h"

/* Records the call's lock, and holds nothing. -EAGAIN: a process outside the run holds
 * *missing, so the call must wait or fail. */
int foreign_try(struct locked_file *file, const struct lock_call *call, struct filelock *missing);
/* Takes a lock that was recorded, unless the run still has it. */
int foreign_retake(struct locked_file *file, struct filelock lock, struct filelock *missing);

#endif
