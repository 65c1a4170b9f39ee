/* The files of --patch and --report.
 *
 * 1. Both are emptied before the command starts, as by a shell's redirection. So a bad name costs
 *    no work, and an earlier run's file cannot pass for this one's.
 * 2. The patch is made before the commit, and a failure to make it prevents that.
 * 3. A plain write to the store could make the transaction conflict, and a pipe cannot take back a
 *    lost attempt. A patch for either waits in a temporary file until the last attempt has ended.
 */
#ifndef CLI_RUN_RESULTS_H
#define CLI_RUN_RESULTS_H

#include "cli/diff/diff.h"
#include "cli/run/verdict.h"

#include <stdio.h>

struct result_file {
    const char *path; /* NULL unless it is asked for */
    FILE *stream;
    bool is_output; /* it is our standard output or error, and so is never emptied */
};

struct results {
    struct result_file patch;
    struct result_file report;
    FILE *waiting_patch; /* see rule 3 */
};

static inline bool results_wanted(const struct results *results)
{
    return results->patch.path || results->report.path;
}

/* In the run's working directory, once the paths are set. */
int results_open(struct results *results, struct error *error);

/* Replaces the patch, if one is wanted. After a failure it is empty. */
int results_set_patch(struct results *results, const struct diff *diff, struct error *error);

/* Writes what is left and closes the files, even after results_open has failed. */
int results_finish(struct results *results, const struct verdict *verdict, const struct diff *diff,
                   struct error *error);

#endif
