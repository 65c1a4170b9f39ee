/* Running a command once inside a view, and standing in for it until it ends. */
#ifndef CLI_SUPERVISE_H
#define CLI_SUPERVISE_H

#include "base/error.h"
#include "cli/input.h"
#include "cli/jobs.h"
#include "cli/layout.h"

struct ending {
    int wait_status; /* the command's, as from wait(2) */
    int killed_by;   /* the signal with which someone tried to end the run, or 0 */
    bool lingered;   /* the command succeeded, and left processes behind */
};

/* Waits for those as `jobs` decides, or not at all if that is NULL. */
int supervise(char **argv, const struct layout *layout, int view_fd, struct inputs *inputs,
              struct jobs *jobs, struct ending *ending, struct error *error);

#endif
