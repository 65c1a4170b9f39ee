/* The command line of mount.lapsefs, from a person or from mount(8). */
#ifndef MOUNT_PROCESS_ARGUMENTS_H
#define MOUNT_PROCESS_ARGUMENTS_H

#include "mount/process/options.h"

#include <stdbool.h>

struct arguments {
    const char *device;
    const char *dir;
    struct mount_options options;
    char *list;   /* the options as they were given; may be NULL */
    bool remount; /* `options` does not have them, then */
    bool sloppy;
    bool fake;
    bool no_mtab;
    bool verbose;
};

/* Exits after --help, --version or a mistake. */
void arguments_parse(int argc, char **argv, struct arguments *arguments);
void arguments_free(struct arguments *arguments);

#endif
