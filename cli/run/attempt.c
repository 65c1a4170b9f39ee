#include "cli/run/attempt.h"

#include "base/quote.h"
#include "base/result.h"
#include "cli/command.h"
#include "cli/inspect/status.h"
#include "cli/run/mounts/stranded.h"
#include "cli/run/process/exit_status.h"
#include "cli/run/process/keeper.h"
#include "cli/run/review.h"
#include "cli/run/supervise.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/wait.h>
#include <time.h>

enum {
    SURVEYS_MAX = 6, /* for one attempt; the pauses between them double from SURVEY_PAUSE_NS */
    SURVEY_PAUSE_NS = 1000000,
};

static const char *cause_of(int code, bool begun)
{
    switch (code) {
    case -EAGAIN:
        return "conflict with another change";
    case -EDEADLK:
        return "deadlock with another transaction";
    case -ETIMEDOUT:
        return "timed out waiting for a lock";
    case -ENOSPC:
        return "no space left in the store (free some, or use 'lapsefs grow')";
    case -ENOMEM:
        return "the transaction outgrew the store's memory (split it, or raise memory=)";
    case -ESTALE:
        return "the transaction was aborted, or its snapshot grew too old";
    case -ESRCH:
        return "the transaction was aborted";
    case -EMFILE:
        return "too many open transactions (end one with 'lapsefs abort')";
    case -EALREADY:
        return "transactions nest at most 16 deep, and not at all with a 1.0 daemon (run the "
               "command directly, to make it part of the one around it)";
    case -EROFS:
        return "the store, or the transaction around this one, is read-only (use --read-only)";
    case -EBUSY:
        return begun ? "something has been mounted on it"
                     : "this replica is still fetching segments (try later, or use another member)";
    case -ETXTBSY:
        return "a running program cannot be overwritten (replace it by renaming)";
    case -ENOLCK:
        return "the daemon cannot take the command's lock on the real file";
    case -ENOTCONN:
        return "the store's daemon died (mount the store again)";
    default:
        return strerror(-code);
    }
}

/* In a cluster, EROFS and EIO are most often about who the primary is. */
static void print_cause(FILE *out, const struct run *run, int code, bool begun)
{
    struct status status = {0};
    struct error ignored;
    const bool about_cluster = (code == -EROFS || code == -EIO) &&
                               status_read(run->layout.base->target, &status, &ignored) == 0 &&
                               status_is_member(&status) &&
                               strcmp(status_text(&status, "state"), "ok") == 0 &&
                               strcmp(status_text(&status, "role"), "primary") != 0;
    const char *primary = status_text(&status, "primary");
    if (!about_cluster)
        (void)fputs(cause_of(code, begun), out);
    else if (code == -EIO)
        (void)fputs("this member is no longer the primary (look on the next one)", out);
    else if (*primary)
        (void)fprintf(out,
                      "this member is a replica (run it on the primary, %s, or use --read-only)",
                      primary);
    else
        (void)fputs("this member knows of no primary (check that it can reach a majority of the "
                    "voters, or use --read-only)",
                    out);
    status_free(&status);
}

static struct verdict own_error(const struct error *error)
{
    return (struct verdict){W_EXITCODE(RUN_EXIT_ERROR, 0), .message = strdup(error->text)};
}

/* The verdict on a transaction that the store failed with `code`, over `path` if that is known. */
static struct verdict failed(const struct run *run, int code, const char *path, const char *outcome)
{
    bool transient = code == -EAGAIN || code == -EDEADLK || code == -ETIMEDOUT || code == -ETXTBSY;
    struct verdict verdict = {W_EXITCODE(transient ? RUN_EXIT_CONFLICT : RUN_EXIT_ERROR, 0),
                              .worth_retrying = transient};
    size_t size;
    FILE *message = open_memstream(&verdict.message, &size);
    if (!message)
        return verdict;
    if (*path) {
        quote_for_people(message, path);
        (void)fputs(": ", message);
    }
    print_cause(message, run, code, *path != '/'); /* only the store's own path is absolute */
    (void)fprintf(message, "; %s", outcome);
    (void)fclose(message);
    return verdict;
}

static volatile sig_atomic_t caught_signal;

static void catch_signal(int signal_number)
{
    caught_signal = signal_number;
}

/* If this process died now, the user could not tell whether the commit happened, so a signal only
 * interrupts a wait for a lock. */
static int commit_despite_signals(struct lapsefs_txn *txn, struct lapsefs_outcome *outcome)
{
    struct sigaction saved[SIGTERM + 1];
    for (int number = 1; number <= SIGTERM; number++)
        if (keeper_is_fatal(number) && sigaction(number, NULL, &saved[number]) == 0 &&
            saved[number].sa_handler != SIG_IGN)
            (void)sigaction(number, &(struct sigaction){.sa_handler = catch_signal}, NULL);
    int result = lapsefs_commit_outcome(txn, outcome);
    for (int number = 1; number <= SIGTERM && result < 0; number++)
        if (keeper_is_fatal(number))
            (void)sigaction(number, &saved[number], NULL);
    return result;
}

static struct verdict commit(const struct run *run, struct lapsefs_txn *txn)
{
    struct lapsefs_outcome outcome;
    int result = commit_despite_signals(txn, &outcome);
    if (result == 0)
        return (struct verdict){.committed = true, .commit = outcome.commit};
    if ((result == -EIO || result == -ENOTCONN) && !run->layout.is_nested) {
        struct verdict verdict =
            failed(run, result, "", "it is unknown whether the transaction committed");
        verdict.in_doubt = true;
        return verdict;
    }
    if (caught_signal)
        return (struct verdict){.wait_status = W_EXITCODE(0, caught_signal)};
    if (result == -EAGAIN &&
        outputs_include(&run->outputs, run->layout.base->target, outcome.conflict))
        return failed(run, result, outcome.conflict,
                      "nothing was committed; the run's own output goes to that file, so if the "
                      "command changes it too, redirect inside the command or to another file");
    return failed(run, result, outcome.conflict, "nothing was committed");
}

/* Each step returns true to go on, and otherwise has set the verdict. */

static bool take_locks(const struct run *run, struct lapsefs_txn *txn, struct verdict *verdict)
{
    for (size_t i = 0; i < run->lock_count; i++) {
        int result = lapsefs_lock(txn, run->lock_names[i]);
        if (result < 0) {
            *verdict = failed(run, result, run->lock_names[i], "the command was not run");
            return false;
        }
    }
    return true;
}

static bool kept_file_locks(const struct run *run, struct verdict *verdict)
{
    bool transient;
    const char *failure = locks_failure(run->file_locks, &transient);
    if (!failure)
        return true;
    *verdict = (struct verdict){W_EXITCODE(transient ? RUN_EXIT_CONFLICT : RUN_EXIT_ERROR, 0),
                                .worth_retrying = transient};
    if (asprintf(&verdict->message, "%s; nothing was committed", failure) < 0)
        verdict->message = NULL;
    return false;
}

static struct verdict judge_failure(const struct run *run, struct lapsefs_txn *txn, int wait_status)
{
    /* If the transaction has failed, that is the likely cause of the command's failure. */
    int txn_error = WIFEXITED(wait_status) ? lapsefs_txn_error(txn) : 0;
    struct verdict verdict = {0};
    if (txn_error < 0)
        verdict = failed(run, txn_error, "", "nothing was committed");
    if (!verdict.worth_retrying)
        verdict.wait_status = wait_status;
    return verdict;
}

static bool run_command(struct run *run, struct lapsefs_txn *txn, struct verdict *verdict)
{
    struct error error;
    struct ending ending = {0};
    int result = inputs_start(&run->inputs, &error);
    run->has_run = run->has_run || result == 0;
    if (result == 0)
        result = supervise(run, txn, &ending, &error);
    const bool has_stopped = inputs_stop(&run->inputs, &error) == 0;
    if (has_stopped && result == -E_MOVED) {
        *verdict = (struct verdict){W_EXITCODE(RUN_EXIT_CONFLICT, 0), .worth_retrying = true,
                                    .was_overtaken = true, .message = strdup(error.text)};
    } else if (!has_stopped || result < 0) {
        *verdict = own_error(&error);
    } else if (ending.killed_by) {
        bool chose_status = WIFEXITED(ending.wait_status) && ending.wait_status != 0;
        verdict->wait_status = chose_status ? ending.wait_status : W_EXITCODE(0, ending.killed_by);
    } else if (!kept_file_locks(run, verdict)) {
        return false;
    } else if (ending.wait_status != 0) {
        *verdict = judge_failure(run, txn, ending.wait_status);
    } else {
        return true;
    }
    return false;
}

static bool check_mounts(const struct run *run, struct lapsefs_txn *txn, struct verdict *verdict)
{
    struct error error;
    /* A failed transaction cannot list its changes, and its commit will say why. */
    if (stranded_check(&run->layout, txn, &error) == 0 || lapsefs_txn_error(txn) < 0)
        return true;
    *verdict = own_error(&error);
    return false;
}

/* A preview can do without the comparison, and then shows the plain listing. */
static int compare(struct run *run, struct lapsefs_txn *txn, const struct diff **diff,
                   struct error *error)
{
    const bool is_needed = results_wanted(&run->results);
    if (!is_needed && !review_has_terminal(run->confirm))
        return 0;
    const int result = comparison_make(&run->comparison, txn, error);
    if (result == 0) {
        *diff = &run->comparison.diff;
        return results_set_patch(&run->results, *diff, error);
    }
    if (!is_needed && result != -ENOTTY)
        command_say("%s", error->text);
    return is_needed ? result : 0;
}

static struct verdict judge_review(const struct run *run, struct lapsefs_txn *txn,
                                   const struct error *error)
{
    const int txn_error = lapsefs_txn_error(txn);
    if (txn_error < 0)
        return failed(run, txn_error, "", "nothing was committed");
    struct verdict verdict = {.wait_status = W_EXITCODE(RUN_EXIT_ERROR, 0)};
    if (asprintf(&verdict.message, "%s; nothing was committed", error->text) < 0)
        verdict.message = NULL;
    return verdict;
}

static bool review(struct run *run, struct lapsefs_txn *txn, struct verdict *verdict)
{
    if (!run_shows_changes(run))
        return true;
    struct error error = {""};
    const struct diff *diff = NULL;
    int result = lapsefs_txn_error(txn);
    if (result == 0)
        result = compare(run, txn, &diff, &error);
    if (result == 0 && run->dry_run)
        result = review_list(txn, diff, &error);
    else if (result == 0)
        result = run->confirm ? review_confirm(txn, diff, &error) : 1;
    comparison_release(&run->comparison);
    if (result < 0)
        *verdict = judge_review(run, txn, &error);
    else if (result == 0 && run->confirm)
        *verdict = (struct verdict){W_EXITCODE(RUN_EXIT_DECLINED, 0),
                                    .message = strdup("not confirmed; nothing was committed")};
    return result > 0;
}

/* So that the results tell only of the last attempt. */
static bool forget_changes(struct run *run, struct verdict *verdict)
{
    struct error error;
    comparison_clear(&run->comparison);
    if (results_set_patch(&run->results, &run->comparison.diff, &error) == 0)
        return true;
    *verdict = own_error(&error);
    return false;
}

static int follow(struct run *run, struct lapsefs_txn *txn)
{
    if (run->flags & LAPSEFS_READ_ONLY)
        return 0;
    outputs_find(run->layout.device, &run->outputs);
    const bool followed = ioctl(lapsefs_txn_dirfd(txn), PRIVATE_IOC_FOLLOW, &run->outputs) == 0;
    return followed || errno == ENOTTY /* a daemon of the first release */ ? 0 : -errno;
}

/* -EAGAIN if a commit has moved something since the survey, as it may while we wait for a lock. */
static int begin_as_surveyed(struct run *run, bool last, struct lapsefs_txn **txn,
                             struct verdict *verdict)
{
    int result = lapsefs_begin_timeout(run->store, run->flags, run->lock_timeout_ms, txn);
    if (result == 0)
        result = follow(run, *txn);
    if (result < 0) {
        *verdict = failed(run, result, run->layout.base->target, "the command was not run");
        return -ECANCELED;
    }
    if (!take_locks(run, *txn, verdict))
        return -ECANCELED;
    struct error error;
    result = layout_match(&run->layout, lapsefs_txn_dirfd(*txn), last, &error);
    const int txn_error = result < 0 ? lapsefs_txn_error(*txn) : 0;
    if (result < 0)
        *verdict = txn_error < 0 ? failed(run, txn_error, "", "the command was not run")
                                 : own_error(&error);
    return txn_error < 0 ? -ECANCELED : result;
}

/* The working directory has no path while a commit is moving it, which gives -EAGAIN. */
static int survey_and_begin(struct run *run, bool last, struct lapsefs_txn **txn,
                            struct verdict *verdict)
{
    struct error error;
    const int result = run_survey(run, &error);
    if (result == 0)
        return begin_as_surveyed(run, last, txn, verdict);
    *verdict = own_error(&error);
    return result == -ENOENT && !run->layout.cwd ? -EAGAIN : result;
}

static bool begin(struct run *run, struct lapsefs_txn **txn, struct verdict *verdict)
{
    for (int surveys = 1;; surveys++) {
        const bool last = surveys == SURVEYS_MAX;
        const int result = survey_and_begin(run, last, txn, verdict);
        if (result != -EAGAIN || last)
            return result == 0;
        lapsefs_abort(*txn);
        *txn = NULL;
        free(verdict->message);
        *verdict = (struct verdict){0};
        (void)nanosleep(&(struct timespec){.tv_nsec = (long)SURVEY_PAUSE_NS << surveys}, NULL);
    }
}

struct verdict run_attempt(struct run *run)
{
    struct lapsefs_txn *txn = NULL;
    struct verdict verdict = {0};
    if (forget_changes(run, &verdict) && begin(run, &txn, &verdict) &&
        run_command(run, txn, &verdict) && check_mounts(run, txn, &verdict) &&
        review(run, txn, &verdict) &&
        (locks_confirm(run->file_locks) || kept_file_locks(run, &verdict)))
        return commit(run, txn);
    lapsefs_abort(txn);
    return verdict;
}
