/* lapsefs run: a command and its children as one transaction. This is the state of one run.
 *
 * run_command.c reads the options and repeats attempts. attempt.c takes one from begin to commit,
 * while supervise.c waits for the keeper, which enters the namespace and starts the command.
 * comparison.c then finds what it changed, for review.c to show and results.c to write.
 *
 *   process/    the keeper, the command's input and output, and what the command leaves running
 *   mounts/     covering each mount of the store with the transaction's view, and --confine
 *   intercept/  stopping the system calls that never reach the daemon
 *   locks/      the command's file locks, repeated on the real files
 */
#ifndef CLI_RUN_RUN_H
#define CLI_RUN_RUN_H

#include "cli/run/comparison.h"
#include "cli/run/locks/locks.h"
#include "cli/run/mounts/confine.h"
#include "cli/run/mounts/layout.h"
#include "cli/run/process/input.h"
#include "cli/run/process/output.h"
#include "cli/run/results.h"
#include "include/lapsefs.h"

#include <stdbool.h>

struct run {
    char **argv;
    const char *directory; /* -C, or NULL */
    unsigned flags;
    uint32_t lock_timeout_ms;
    uint32_t job_timeout_ms;
    uint32_t retries;
    bool dry_run;
    bool confirm;
    bool confine;
    const char **lock_paths; /* as given */
    char **lock_names;       /* relative to the layout's base, sorted */
    size_t lock_count;

    struct layout layout;
    char *root; /* where the layout's base is mounted */
    struct lapsefs *store;
    struct inputs inputs;
    struct private_ioc_follow outputs;
    struct locks *file_locks;
    struct confinement confinement;
    struct results results;
    struct comparison comparison; /* the latest attempt's */
    bool has_run;                 /* some attempt has got as far as the command */
};

static inline bool run_shows_changes(const struct run *run)
{
    return run->dry_run || run->confirm || results_wanted(&run->results);
}

/* Finds the layout, the store and the names to lock afresh, since commits move directories. */
int run_survey(struct run *run, struct error *error);

void run_free(struct run *run);

#endif
