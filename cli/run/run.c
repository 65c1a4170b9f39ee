#include "cli/run/run.h"

#include "cli/command.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

/* A PWD that still leads here is kept, since it may go through symbolic links. */
static int correct_pwd(const struct run *run, struct error *error)
{
    const char *pwd = getenv("PWD");
    struct stat named;
    const bool true_still = !pwd || (stat(pwd, &named) == 0 && named.st_dev == run->layout.device &&
                                     named.st_ino == run->layout.cwd_ino);
    if ((run->directory || !true_still) && setenv("PWD", run->layout.cwd, 1) < 0)
        return error_system(error, -errno, "cannot set PWD");
    return 0;
}

static int compare_names(const void *left, const void *right)
{
    return strcmp(*(char *const *)left, *(char *const *)right);
}

/* The file locks outlast an attempt, and so the mount that they go through must too. */
static int open_store(struct run *run, struct error *error)
{
    const char *base = run->layout.base->target;
    if (run->root && strcmp(run->root, base) != 0)
        return error_set(error, -EXDEV, "the store's mount at %s has changed; run it again",
                         run->root);
    if (run->file_locks)
        return 0;
    int result = command_open_store(base, &run->store, error);
    if (result < 0)
        return result;
    run->root = strdup(base);
    const struct locks_options options = {run->store, run->root, run->flags & LAPSEFS_READ_ONLY,
                                          run->lock_timeout_ms, run->layout.is_nested};
    result = run->root ? locks_open(&options, &run->file_locks) : -ENOMEM;
    return result < 0 ? command_store_error(error, result, "open", base) : 0;
}

static int open_comparison(struct run *run, struct error *error)
{
    if (!run_shows_changes(run) || run->comparison.is_open)
        return 0;
    const int result = comparison_open(&run->comparison, run->root, error);
    if (result < 0 || !results_wanted(&run->results) || comparison_is_possible(&run->comparison))
        return result;
    return error_set(error, -ENOTTY,
                     "the store's daemon is too old for --patch and --report; mount the store "
                     "again with this version");
}

static void forget_survey(struct run *run)
{
    layout_free(&run->layout);
    for (size_t i = 0; i < run->lock_count; i++) {
        free(run->lock_names[i]);
        run->lock_names[i] = NULL;
    }
}

int run_survey(struct run *run, struct error *error)
{
    forget_survey(run);
    int result = layout_survey(&run->layout, error);
    if (result == 0)
        result = correct_pwd(run, error);
    for (size_t i = 0; i < run->lock_count && result == 0; i++)
        result = layout_locate(&run->layout, run->lock_paths[i], &run->lock_names[i], error);
    if (result != 0)
        return result;
    /* Runs that take their locks in one order cannot deadlock on them. */
    qsort(run->lock_names, run->lock_count, sizeof(char *), compare_names);
    result = open_store(run, error);
    return result < 0 ? result : open_comparison(run, error);
}

void run_free(struct run *run)
{
    inputs_free(&run->inputs);
    comparison_close(&run->comparison);
    confine_close(&run->confinement);
    locks_close(run->file_locks);
    lapsefs_close(run->store);
    free(run->root);
    forget_survey(run);
    free(run->lock_names);
    free(run->lock_paths);
}
