/* The command line of mkfs.lapsefs. */
#ifndef MKFS_ARGUMENTS_H
#define MKFS_ARGUMENTS_H

#include <stdbool.h>
#include <stdint.h>
#include <uuid/uuid.h>

struct arguments {
    const char *device;
    const char *label;
    uuid_t uuid;
    uint64_t bytes;     /* 0: all of the device */
    uint64_t log_bytes; /* 0: the default */
    bool force;
    bool quiet;
    uint32_t format; /* 0: not given */
};

/* Exits after --help, --version or a mistake. */
void arguments_parse(int argc, char **argv, struct arguments *arguments);

#endif
