/* One attempt of lapsefs run: begin, lock, run the command, then commit or abort. */
#ifndef CLI_RUN_ATTEMPT_H
#define CLI_RUN_ATTEMPT_H

#include "cli/run/run.h"
#include "cli/run/verdict.h"

struct verdict run_attempt(struct run *run);

#endif
