/* lapsefs checkpoint: checkpointing every change so far. */
#include "cli/command.h"

static int checkpoint_main(const struct command *command, int argc, char **argv)
{
    return command_simple(command, argc, argv, lapsefs_checkpoint);
}

const struct command command_checkpoint = {
    .name = "checkpoint",
    .synopsis = "[DIR]",
    .summary = "Checkpoint every change made so far, and reclaim the log",
    .details = "DIR is any directory of the store; the default is the working directory.\n"
               "The daemon checkpoints by itself, and durability never depends on it.\n\n",
    .main = checkpoint_main,
};
