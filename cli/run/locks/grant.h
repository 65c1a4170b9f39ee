/* Taking the real lock for one of the run's calls, and moving the transaction to the latest
 * state behind it. */
#ifndef CLI_RUN_LOCKS_GRANT_H
#define CLI_RUN_LOCKS_GRANT_H

#include "base/util.h"
#include "cli/run/locks/state.h"

/* A call that has been let through has yet to take the view's lock, which would then look released.
 * One that takes longer than this is still safe, as the commit takes its lock again. */
#define GRANT_NS (10 * NS_PER_MS)

/* Takes the call's lock if it is free. Returns the call's answer, INTERCEPT_LATER if the
 * attempt is lost, or -EAGAIN and the part that another holds. */
int locks_grant(struct locks *locks, struct locked_file *file, const struct lock_call *call,
                struct filelock *missing);
/* Whether the view's locks on the file may not yet show what has been granted. */
bool locks_just_granted(const struct locked_file *file);

/* LAPSEFS_IOC_CATCH_UP for the attempt's transaction. */
int locks_ask_to_catch_up(const struct locks *locks, struct lapsefs_ioc_catch_up *request);

#endif
