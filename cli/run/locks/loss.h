/* Ending an attempt over a file lock, and saying why. */
#ifndef CLI_RUN_LOCKS_LOSS_H
#define CLI_RUN_LOCKS_LOSS_H

#include "cli/run/locks/state.h"

struct loss {
    enum loss_cause cause;
    const struct locked_file *file; /* may be NULL */
    struct filelock lock;           /* what was wanted, for finding who holds it */
    const char *conflict;           /* a path in the view, or NULL */
    int error;
};

/* Records the first loss, and has the command ended. */
void locks_lose(struct locks *locks, struct loss loss);

#endif
