/* Running a command once inside a view, and standing in for it until it ends. */
#ifndef CLI_RUN_SUPERVISE_H
#define CLI_RUN_SUPERVISE_H

#include "base/error.h"
#include "cli/run/run.h"

struct ending {
    int wait_status; /* the command's, as from wait(2) */
    int killed_by;   /* the signal with which someone tried to end the run, or 0 */
    bool lingered;   /* the command succeeded, and left processes behind */
};

/* -E_MOVED: the command has not started, as namespace_enter says. */
int supervise(struct run *run, struct lapsefs_txn *txn, struct ending *ending, struct error *error);

#endif
