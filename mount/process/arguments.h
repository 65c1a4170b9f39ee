/* The command line of mount.lapsefs, from a person or from mount(8). */
#ifndef MOUNT_PROCESS_ARGUMENTS_H
#define MOUNT_PROCESS_ARGUMENTS_H

#include "mount/process/options.h"

#include <stdbool.h>

struct arguments {
    const char *device;
    const char *dir;
    struct mount_options options;
    bool fake;
    bool no_mtab;
    bool verbose;
};

/* Exits after --help, --version or a mistake. The caller frees the options. */
void arguments_parse(int argc, char **argv, struct arguments *arguments);

#endif
