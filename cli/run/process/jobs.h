/* The processes that a command leaves behind, and whether its transaction can commit without them.
 *
 * 1. An agent listens on a socket, as ssh-agent and build daemons do, or descends from one that
 *    does. Any other process is a job.
 * 2. A job that has changed the store, itself or through a descendant, is unfinished until it
 *    exits. So is any process while it has a changed file open for writing.
 * 3. Once nothing is unfinished and the store has been left alone for a while, the rest are left
 *    running. That takes a moment for idle agents, and otherwise a fifth of the timeout.
 * 4. If that has not happened by the timeout, the run fails.
 */
#ifndef CLI_RUN_PROCESS_JOBS_H
#define CLI_RUN_PROCESS_JOBS_H

#include "cli/run/mounts/layout.h"

#include <time.h>

enum {
    JOBS_TIMEOUT_MS = 10000,
    JOBS_POLL_MS = 20,
};

/* A result of jobs_poll, beside 0 and a negative errno. */
enum {
    JOBS_WAITING = 1
};

struct jobs {
    const struct layout *layout;
    int view_fd;
    uint64_t timeout_ns;
    struct timespec began; /* a file with a later change time was changed by the transaction */

    uint64_t ended_ns;      /* when the command did; 0 until the first call */
    uint64_t idle_since_ns; /* since when the view has not changed */
    uint64_t changes;
};

/* Before the command starts. */
void jobs_init(struct jobs *jobs, const struct layout *layout, int view_fd, uint32_t timeout_ms);

/* Call it every JOBS_POLL_MS from the command's end, while the keeper has descendants. Returns
 * JOBS_WAITING to go on waiting, 0 once the view is closed to them, or -EBUSY with the reason. */
int jobs_poll(struct jobs *jobs, pid_t keeper, struct error *error);

#endif
