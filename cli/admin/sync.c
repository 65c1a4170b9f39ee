/* lapsefs sync: waiting until every change so far is durable. */
#include "cli/command.h"

static int sync_main(const struct command *command, int argc, char **argv)
{
    return command_simple(command, argc, argv, lapsefs_sync);
}

const struct command command_sync = {
    .name = "sync",
    .synopsis = "[DIR]",
    .summary = "Wait until every change made so far is durable",
    .details = "DIR is any directory of the store; the default is the working directory.\n"
               "Use this in place of sync(1), which does not reach a FUSE file system.\n\n",
    .main = sync_main,
};
