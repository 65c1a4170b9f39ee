/* lapsefs wait: waiting until a commit is durable and can be read here. */
#include "cli/command.h"

#include <errno.h>
#include <inttypes.h>
#include <sysexits.h>

static int await_commit(const char *dir, uint64_t commit, uint32_t timeout_ms, struct error *error)
{
    struct lapsefs *store;
    int result = command_open_store(dir, &store, error);
    if (result < 0)
        return result;
    result = lapsefs_wait(store, commit, timeout_ms);
    lapsefs_close(store);
    if (result == -ETIMEDOUT)
        return error_set(error, result,
                         "commit %" PRIu64 " did not reach %s in time; see 'lapsefs status', or "
                         "raise --timeout",
                         commit, dir);
    if (result == -ESTALE)
        return error_set(error, result,
                         "commit %" PRIu64 " was taken back when the cluster changed its primary; "
                         "look there for its changes, and make them again if they are missing",
                         commit);
    return result < 0 ? command_store_error(error, result, "wait on", dir) : 0;
}

static int wait_main(const struct command *command, int argc, char **argv)
{
    static const struct option options[] = {{"timeout", required_argument, NULL, 't'},
                                            COMMAND_OPTIONS_END};
    uint32_t timeout_ms = 0;
    while (command_option(command, argc, argv, ":hV", options) != -1)
        timeout_ms = command_timeout_ms(command, "--timeout", optarg);
    const char *dir = command_operands(command, argc, argv, 2, 2);
    const uint64_t commit = command_number(command, "COMMIT", argv[optind + 1], UINT64_MAX);

    struct error error;
    const int result = await_commit(dir, commit, timeout_ms, &error);
    const int status = command_finish(result, &error);
    return result == -ETIMEDOUT ? EX_TEMPFAIL : status;
}

const struct command command_wait = {
    .name = "wait",
    .synopsis = "[--timeout MS] DIR COMMIT",
    .summary = "Wait until a commit is durable and can be read here",
    .details = "To read your own writes on a replica, pass it the durable_commit that 'lapsefs\n"
               "status --json' gives on the primary after them. Exits with 75 on a timeout,\n"
               "and with 1 if a fail-over took that commit back.\n\n"
               "      --timeout MS      limit the wait (default: the mount's lock_timeout=)\n",
    .main = wait_main,
};
