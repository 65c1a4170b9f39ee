/* One attempt of lapsefs run: begin, lock, run the command, then commit or abort. */
#ifndef CLI_RUN_ATTEMPT_H
#define CLI_RUN_ATTEMPT_H

#include "cli/run/run.h"

struct verdict {
    int wait_status; /* how to end, as from wait(2) */
    bool worth_retrying;
    char *message; /* to print and free, or NULL */
};

struct verdict run_attempt(struct run *run);

#endif
