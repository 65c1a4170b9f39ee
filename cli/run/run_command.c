/* lapsefs run: its options, and repeating attempts until one is final. */
#include "cli/command.h"

#include "base/util.h"
#include "cli/run/attempt.h"
#include "cli/run/process/exit_status.h"
#include "cli/run/process/jobs.h"
#include "cli/run/process/keeper.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum {
    STARTS_MAX = 20 /* of one attempt, while mounts keep moving */
};

#define BACKOFF_FIRST_NS (10 * NS_PER_MS)
#define BACKOFF_MAX_NS NS_PER_S

static void read_option(const struct command *command, int option, struct run *run)
{
    switch (option) {
    case 'C':
        run->directory = optarg;
        break;
    case 'r':
        run->retries = (uint32_t)command_number(command, "--retry", optarg, UINT32_MAX);
        break;
    case 'o':
        run->flags |= LAPSEFS_READ_ONLY;
        break;
    case 'L':
        run->flags |= LAPSEFS_LOCKING;
        break;
    case 'l':
        run->lock_paths[run->lock_count++] = optarg;
        break;
    case 't':
        run->lock_timeout_ms = command_timeout_ms(command, "--lock-timeout", optarg);
        break;
    case 'j':
        run->job_timeout_ms = command_timeout_ms(command, "--job-timeout", optarg);
        break;
    case 'f':
        run->confine = true;
        break;
    case 'p':
        run->results.patch.path = optarg;
        break;
    case 'R':
        run->results.report.path = optarg;
        break;
    case 'n':
        run->dry_run = true;
        break;
    default:
        run->confirm = true;
    }
}

static void read_arguments(const struct command *command, int argc, char **argv, struct run *run)
{
    static const struct option options[] = {
        {"directory", required_argument, NULL, 'C'},
        {"retry", required_argument, NULL, 'r'},
        {"read-only", no_argument, NULL, 'o'},
        {"locking", no_argument, NULL, 'L'},
        {"lock", required_argument, NULL, 'l'},
        {"lock-timeout", required_argument, NULL, 't'},
        {"job-timeout", required_argument, NULL, 'j'},
        {"dry-run", no_argument, NULL, 'n'},
        {"confirm", no_argument, NULL, 'c'},
        {"confine", no_argument, NULL, 'f'},
        {"patch", required_argument, NULL, 'p'},
        {"report", required_argument, NULL, 'R'},
        COMMAND_OPTIONS_END,
    };
    for (int option; (option = command_option(command, argc, argv, "+:hVC:", options)) != -1;)
        read_option(command, option, run);
    if (optind == argc)
        command_usage_error(command, "no command to run");
    if (run->dry_run && run->confirm)
        command_usage_error(command, "--dry-run and --confirm exclude each other");
    if ((run->flags & LAPSEFS_READ_ONLY) && (run->lock_count || (run->flags & LAPSEFS_LOCKING)))
        command_usage_error(command, "--read-only needs no locks; leave out %s",
                            run->lock_count ? "--lock" : "--locking");
    run->argv = argv + optind;
}

/* Checks that a transaction can begin in the working directory. */
static int check_store(struct error *error)
{
    char *cwd = getcwd(NULL, 0);
    const char *shown = cwd ? cwd : "the working directory";

    struct lapsefs *store;
    int result = lapsefs_open(".", &store);
    if (result == -ENOTTY)
        (void)error_set(error, result, "%s is not in a lapsefs store; go to one, or use -C DIR",
                        shown);
    else if (result < 0)
        (void)command_store_error(error, result, "open", shown);
    lapsefs_close(store);
    free(cwd);
    return result;
}

static int prepare(struct run *run, struct error *error)
{
    if (run->directory && chdir(run->directory) < 0)
        return command_store_error(error, -errno, "change to", run->directory);
    int result = results_open(&run->results, error);
    if (result == 0)
        result = check_store(error);
    if (result == 0 && run->confine)
        result = confine_open(&run->confinement, error);
    return result == 0 && run->retries > 0 ? inputs_capture(&run->inputs, error) : result;
}

/* A random wait, up to a limit that doubles, so that the losers of a race do not meet again. */
static void back_off(uint32_t retry)
{
    uint64_t random = (uint64_t)getpid() * NS_PER_MS; /* if the kernel has nothing better yet */
    (void)!getrandom(&random, sizeof(random), GRND_NONBLOCK);
    uint64_t ns = random % min_u64(BACKOFF_FIRST_NS << min_u64(retry, 16), BACKOFF_MAX_NS);
    (void)nanosleep(&(struct timespec){.tv_nsec = (long)ns}, NULL);
}

static struct verdict attempt(struct run *run, bool is_retry)
{
    for (uint32_t starts = 1;; starts++) {
        if (is_retry)
            locks_prepare(run->file_locks);
        const struct verdict verdict = run_attempt(run);
        if (run->file_locks)
            locks_release(run->file_locks);
        if (!verdict.was_overtaken || starts == STARTS_MAX)
            return verdict;
        free(verdict.message);
        back_off(0);
    }
}

static struct verdict attempt_until_done(struct run *run)
{
    for (uint32_t retry = 0;; retry++) {
        struct verdict verdict = attempt(run, retry > 0);
        bool again = verdict.worth_retrying && retry < run->retries;
        if (verdict.message && again)
            command_say("%s; retry %" PRIu32 " of %" PRIu32, verdict.message, retry + 1,
                        run->retries);
        else if (verdict.message)
            command_say("%s%s", verdict.message,
                        verdict.worth_retrying && retry == 0 ? "; run it again, or use --retry"
                                                             : "");
        if (!again)
            return verdict;
        free(verdict.message);
        back_off(retry);
    }
}

static struct verdict refuse(const struct error *error)
{
    command_say("%s", error->text);
    return (struct verdict){W_EXITCODE(RUN_EXIT_ERROR, 0), .message = strdup(error->text)};
}

/* Returns the status to end with. After a commit that is 0 whatever else fails, since any other
 * says that nothing has changed. */
static int conclude(struct run *run, struct verdict verdict)
{
    struct error error;
    if (results_finish(&run->results, &verdict, &run->comparison.diff, &error) < 0) {
        command_say("%s%s", error.text, verdict.committed ? "; the transaction has committed" : "");
        if (!verdict.committed && verdict.wait_status == 0)
            verdict.wait_status = W_EXITCODE(RUN_EXIT_ERROR, 0);
    }
    if (run->dry_run && run->has_run && !run->confine)
        command_say("dry run: any changes outside the store were real; --confine prevents them");
    free(verdict.message);
    return verdict.wait_status;
}

static int run_main(const struct command *command, int argc, char **argv)
{
    struct run run = {.job_timeout_ms = JOBS_TIMEOUT_MS,
                      .lock_paths = calloc((size_t)argc, sizeof(char *)),
                      .lock_names = calloc((size_t)argc, sizeof(char *))};
    struct error error;
    int result;
    if (run.lock_paths && run.lock_names) {
        read_arguments(command, argc, argv, &run);
        result = prepare(&run, &error);
    } else {
        result = error_system(&error, -ENOMEM, "cannot start");
    }
    const int wait_status = conclude(&run, result < 0 ? refuse(&error) : attempt_until_done(&run));
    run_free(&run);
    if (!WIFEXITED(wait_status))
        keeper_end_as(wait_status);
    return WEXITSTATUS(wait_status);
}

const struct command command_run = {
    .name = "run",
    .synopsis = "[OPTION]... -- COMMAND [ARGUMENT]...",
    .summary = "Run a command and its children as one transaction",
    .details = "The transaction is on the store that holds the working directory. Exit status 0\n"
               "commits it, and anything else aborts it. Files that the calling shell opens, as\n"
               "in 'lapsefs run -- COMMAND > FILE', are outside it.\n\n"
               "Exits with the command's status, or with 75 after a conflict, a deadlock or a\n"
               "lock timeout, 125 after an error of its own, and 1 if --confirm is declined.\n\n"
               "  -C, --directory DIR   change to DIR first\n"
               "      --retry N         run again up to N times where the status would be 75\n"
               "      --read-only       read one snapshot; never conflicts\n"
               "      --lock PATH       lock PATH before the command starts; may be repeated\n"
               "      --locking         lock all that the command touches, as it goes\n"
               "      --lock-timeout MS limit each wait for a lock (default: the mount's)\n"
               "      --job-timeout MS  limit the wait for processes left behind (default: 10000)\n"
               "      --dry-run         show what would change, and abort\n"
               "      --confirm         show what would change, and ask before committing\n"
               "      --confine         make all outside the store read-only, but for $TMPDIR\n"
               "      --patch FILE      write the changes as a patch for 'git apply'\n"
               "      --report FILE     write the outcome and the changes as JSON\n",
    .usage_status = RUN_EXIT_ERROR,
    .main = run_main,
};
