/* lapsefs run: a command and its children as one transaction.
 *
 * run.c reads the options and repeats attempts; attempt.c takes one from begin to commit, while
 * supervise.c waits for the keeper, which enters the namespace and starts the command.
 */
#ifndef CLI_RUN_H
#define CLI_RUN_H

#include "cli/input.h"
#include "cli/layout.h"
#include "cli/locks/locks.h"
#include "cli/output.h"
#include "include/lapsefs.h"

#include <stdbool.h>

enum {
    RUN_EXIT_DECLINED = 1,
    RUN_EXIT_CONFLICT = 75,
    RUN_EXIT_ERROR = 125,
    RUN_EXIT_CANNOT_EXECUTE = 126,
    RUN_EXIT_NOT_FOUND = 127,
};

struct run {
    char **argv;
    const char *directory; /* -C, or NULL */
    unsigned flags;
    uint32_t lock_timeout_ms;
    uint32_t job_timeout_ms;
    uint32_t retries;
    bool dry_run;
    bool confirm;
    const char **lock_paths; /* as given */
    char **lock_names;       /* relative to the layout's base, sorted */
    size_t lock_count;

    struct layout layout;
    char *root; /* where the layout's base is mounted */
    struct lapsefs *store;
    struct inputs inputs;
    struct private_ioc_follow outputs;
    struct locks *file_locks;
};

struct verdict {
    int wait_status; /* how to end, as from wait(2) */
    bool worth_retrying;
    char *message; /* to print and free, or NULL */
};

/* Finds the layout, the store and the names to lock afresh, since commits move directories. */
int run_survey(struct run *run, struct error *error);

struct verdict run_attempt(struct run *run);

#endif
