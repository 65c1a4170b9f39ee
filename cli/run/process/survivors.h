/* The keeper's descendants, as /proc shows them. */
#ifndef CLI_RUN_PROCESS_SURVIVORS_H
#define CLI_RUN_PROCESS_SURVIVORS_H

#include "base/process.h"
#include "cli/run/mounts/layout.h"

#include <time.h>

struct survivor {
    struct process process;
    uint64_t age_ns;
    bool agent; /* it or an ancestor listens on a socket, or keeps secrets and cannot be examined */
};

struct survivors {
    struct survivor *items; /* parents first; the caller frees it whatever the result */
    size_t count;
};

int survivors_list(pid_t keeper, struct survivors *survivors);

/* Whether it can write, by a descriptor or a mapping, to a file of the view that has changed
 * `since`. */
bool survivor_writes_to_view(const struct survivor *survivor, const struct layout *layout,
                             struct timespec since);

#endif
