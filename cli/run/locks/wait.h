/* Calls that wait for a real lock. */
#ifndef CLI_RUN_LOCKS_WAIT_H
#define CLI_RUN_LOCKS_WAIT_H

#include "cli/run/locks/state.h"

/* Starts a thread for the call, since the kernel has no other way to queue for a lock. */
int waiter_start(struct locks *locks, struct locked_file *file, const struct lock_call *call,
                 struct filelock missing);
/* Ends the waits that are abandoned or overdue, or with `all` every one. False once none is left.
 */
bool waiters_tend(struct locks *locks, bool all);
/* Whether a wait that began at `began_ns` must end the attempt. */
bool locks_is_overdue(struct locks *locks, uint64_t began_ns);
void waiters_take_signal(struct locks *locks);
void waiters_restore_signal(const struct locks *locks);

#endif
