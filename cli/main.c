/* lapsefs: runs commands as transactions, and looks after a mounted store. */
#include "base/util.h"
#include "cli/command.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static const struct command *const commands[] = {
    &command_run,   &command_status, &command_sync, &command_checkpoint,
    &command_abort, &command_grow,   &command_dump,
};

static void print_help(FILE *out)
{
    (void)fputs("Usage: lapsefs COMMAND [ARGUMENT]...\n"
                "Run commands as transactions, and look after a mounted lapsefs store.\n\n",
                out);
    for (size_t i = 0; i < ARRAY_COUNT(commands); i++)
        (void)fprintf(out, "  %-12s%s\n", commands[i]->name, commands[i]->summary);
    (void)fputs("\n  -h, --help     print this help; after a command, print that command's\n"
                "  -V, --version  print the version\n",
                out);
}

/* Keeps our own descriptors off 0, 1 and 2. The stand-ins fail as closed descriptors do, and a
 * command that we run finds them closed. */
static void reserve_standard_descriptors(void)
{
    int fd;
    do
        fd = open("/", O_PATH | O_CLOEXEC);
    while (fd >= 0 && fd <= STDERR_FILENO);
    if (fd >= 0)
        (void)close(fd);
}

int main(int argc, char **argv)
{
    reserve_standard_descriptors();
    if (argc < 2) {
        print_help(stderr);
        return COMMAND_EXIT_USAGE;
    }
    const char *name = argv[1];
    for (size_t i = 0; i < ARRAY_COUNT(commands); i++)
        if (strcmp(name, commands[i]->name) == 0)
            return commands[i]->main(commands[i], argc - 1, argv + 1);

    if (strcmp(name, "--help") == 0 || strcmp(name, "-h") == 0 || strcmp(name, "help") == 0) {
        print_help(stdout);
    } else if (strcmp(name, "--version") == 0 || strcmp(name, "-V") == 0) {
        command_print_version();
    } else {
        command_say("unknown %s '%s'; see 'lapsefs --help'", name[0] == '-' ? "option" : "command",
                    name);
        return COMMAND_EXIT_USAGE;
    }
    struct error error;
    return command_finish(0, &error);
}
