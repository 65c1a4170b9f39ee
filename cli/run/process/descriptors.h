/* The open descriptors of another process. */
#ifndef CLI_RUN_PROCESS_DESCRIPTORS_H
#define CLI_RUN_PROCESS_DESCRIPTORS_H

#include <stdbool.h>
#include <sys/stat.h>
#include <sys/types.h>

struct descriptor {
    int number;
    int access;        /* O_RDONLY, O_WRONLY or O_RDWR; O_PATH counts as the first */
    dev_t device;      /* of the file */
    struct statx file; /* from the kernel's cache, with no request to a server */
};

/* Fails if the descriptor is closed, or the process may not be examined. */
int descriptor_read(pid_t pid, int number, struct descriptor *descriptor);

/* Visits each one until `visit` returns true. Returns 1 if it did, and otherwise 0 or an error. */
int descriptors_any(pid_t pid, bool (*visit)(void *context, const struct descriptor *descriptor),
                    void *context);

#endif
