/* lapsefs: runs commands as transactions, and looks after a mounted store. */
#include "base/util.h"
#include "cli/command.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* Commands of which the next argument picks one. */
struct menu {
    const char *prefix; /* of their names */
    const char *summary;
    const struct command *const *commands;
    size_t count;
};

static void print_help(const struct menu *menu, FILE *out)
{
    (void)fprintf(out, "Usage: lapsefs %sCOMMAND [ARGUMENT]...\n%s.\n\n", menu->prefix,
                  menu->summary);
    for (size_t i = 0; i < menu->count; i++)
        (void)fprintf(out, "  %-12s%s\n", menu->commands[i]->name + strlen(menu->prefix),
                      menu->commands[i]->summary);
    (void)fputs("\n  -h, --help     print this help; after a command, print that command's\n"
                "  -V, --version  print the version\n",
                out);
}

static int choose(const struct menu *menu, int argc, char **argv)
{
    if (argc < 2) {
        print_help(menu, stderr);
        return COMMAND_EXIT_USAGE;
    }
    const char *name = argv[1];
    for (size_t i = 0; i < menu->count; i++) {
        const struct command *command = menu->commands[i];
        if (strcmp(name, command->name + strlen(menu->prefix)) == 0)
            return command->main(command, argc - 1, argv + 1);
    }

    if (strcmp(name, "--help") == 0 || strcmp(name, "-h") == 0 || strcmp(name, "help") == 0) {
        print_help(menu, stdout);
    } else if (strcmp(name, "--version") == 0 || strcmp(name, "-V") == 0) {
        command_print_version();
    } else {
        command_say("unknown %s '%s'; see 'lapsefs %s--help'",
                    name[0] == '-' ? "option" : "command", name, menu->prefix);
        return COMMAND_EXIT_USAGE;
    }
    struct error error;
    return command_finish(0, &error);
}

static int cluster_main(const struct command *command, int argc, char **argv)
{
    static const struct command *const commands[] = {
        &command_cluster_keygen,  &command_cluster_init,   &command_cluster_join,
        &command_cluster_members, &command_cluster_remove, &command_cluster_promote,
    };
    const struct menu menu = {"cluster ", command->summary, commands, ARRAY_COUNT(commands)};
    return choose(&menu, argc, argv);
}

static const struct command command_cluster = {
    .name = "cluster",
    .summary = "Replicate a store across machines",
    .main = cluster_main,
};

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
    static const struct command *const commands[] = {
        &command_run,   &command_status,  &command_sync,    &command_checkpoint,
        &command_abort, &command_grow,    &command_upgrade, &command_scrub,
        &command_wait,  &command_cluster, &command_dump,    &command_identify,
    };
    const struct menu menu = {
        "", "Run commands as transactions, and look after a mounted lapsefs store", commands,
        ARRAY_COUNT(commands)};
    reserve_standard_descriptors();
    return choose(&menu, argc, argv);
}
