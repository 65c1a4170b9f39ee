/* lapsefs abort: ending an open transaction, by its id. */
#include "cli/command.h"

#include <errno.h>
#include <inttypes.h>

static int abort_transaction(const char *dir, uint64_t id, struct error *error)
{
    struct lapsefs *store;
    int result = command_open_store(dir, &store, error);
    if (result < 0)
        return result;
    result = lapsefs_abort_id(store, id);
    lapsefs_close(store);
    if (result == -ESRCH)
        return error_set(error, result,
                         "transaction %" PRIu64 " is not open on %s, or is another user's; "
                         "'lapsefs status' lists those that you can abort",
                         id, dir);
    return result < 0 ? command_store_error(error, result, "abort a transaction on", dir) : 0;
}

static int abort_main(const struct command *command, int argc, char **argv)
{
    command_no_options(command, argc, argv);
    const char *dir = command_operands(command, argc, argv, 2, 2);
    uint64_t id = command_number(command, "ID", argv[optind + 1], UINT64_MAX);
    struct error error;
    return command_finish(abort_transaction(dir, id, &error), &error);
}

const struct command command_abort = {
    .name = "abort",
    .synopsis = "DIR ID",
    .summary = "End an open transaction, discarding its changes",
    .details = "'lapsefs status DIR' gives each transaction's ID. You can abort your own, and\n"
               "root anyone's. Its processes go on running, and get errors from the store.\n\n",
    .main = abort_main,
};
