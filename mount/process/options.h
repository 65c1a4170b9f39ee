/* The list after -o. */
#ifndef MOUNT_PROCESS_OPTIONS_H
#define MOUNT_PROCESS_OPTIONS_H

#include "base/error.h"
#include "txn/settings.h"

#include <stdbool.h>

struct server_options {
    struct settings settings;
    const char *device_name; /* absolute; for messages and status */
    uint32_t user_txns_max;  /* max_transactions= */
};

struct mount_options {
    struct server_options server; /* memory_bytes is 0 unless it was given */
    bool foreground;
    bool allow_other;
    bool suid;
    bool dev;
    bool exec;
    bool noatime;
    char *security; /* SELinux's options, escaped for libfuse; may be NULL */
    char *recorded; /* those that only mount(8)'s own table keeps; may be NULL */
};

/* As it is written after recovery=. */
const char *options_recovery_name(enum recovery_mode mode);

/* Root gets what any other file system gives; an ordinary user, what fusermount3 allows. */
void options_init(struct mount_options *options, bool root);

/* Applies a comma-separated list, which it takes apart. `sloppy` skips unknown options. */
int options_parse(struct mount_options *options, char *list, bool sloppy, struct error *error);

/* The list for server_mount, which the caller frees. NULL if there is no memory. */
char *options_for_fuse(const struct mount_options *options);

void options_free(struct mount_options *options);

#endif
