/* The list after -o. */
#ifndef MOUNT_PROCESS_OPTIONS_H
#define MOUNT_PROCESS_OPTIONS_H

#include "base/error.h"
#include "base/settings.h"

#include <stdbool.h>

enum {
    OPTIONS_UNKNOWN = 1,
    OPTIONS_FIXED_BYTES = 256,
};

enum atime_mode {
    ATIME_NEVER,
    ATIME_RELATIVE,
    ATIME_STRICT
};

/* As they were given: see options_atime. */
struct atime_options {
    bool noatime;
    bool relatime;
    bool strictatime;
    bool nodiratime;
};

struct server_options {
    struct settings settings;
    const char *device_name; /* absolute; for messages and status */
    uint32_t user_txns_max;  /* max_transactions= */
    bool inotify;
    bool syncfs;
    struct atime_options atime;
    char fixed[OPTIONS_FIXED_BYTES]; /* see options_note_fixed */
};

struct mount_options {
    struct server_options server; /* memory_bytes is 0 unless it was given */
    bool foreground;
    bool allow_other;
    bool suid;
    bool dev;
    bool exec;
    char *security; /* SELinux's options, escaped for libfuse; may be NULL */
    char *recorded; /* those that only mount(8)'s own table keeps; may be NULL */
};

/* As it is written after recovery=. */
const char *options_recovery_name(enum recovery_mode mode);

/* The kernel's order of precedence, but with no access times unless an option speaks of them. */
static inline enum atime_mode options_atime(const struct server_options *options)
{
    const struct atime_options *given = &options->atime;
    if (given->strictatime)
        return ATIME_STRICT;
    return !given->noatime && (given->relatime || given->nodiratime) ? ATIME_RELATIVE : ATIME_NEVER;
}

/* Root gets what any other file system gives; an ordinary user, what fusermount3 allows. */
void options_init(struct mount_options *options, bool root);

/* Applies a comma-separated list, which it takes apart. `sloppy` skips unknown options. */
int options_parse(struct mount_options *options, char *list, bool sloppy, struct error *error);

/* As strsep at commas, but for those between double quotes. */
char *options_next(char **list);
/* Applies one option. Returns 0, an error, or OPTIONS_UNKNOWN. */
int options_apply(struct mount_options *options, const char *option, struct error *error);
/* Whether the list has this very option. Accepts a NULL list. */
bool options_include(const char *list, const char *option);

/* Whether it is one of SELinux's. */
bool options_is_security(const char *option);

/* Lists, in server.fixed, the options that last as long as the daemon. */
void options_note_fixed(struct mount_options *options);
/* Fails with the name of the first of those that differs, but for ro. */
int options_check_fixed(const struct mount_options *running, const struct mount_options *wanted,
                        struct error *error);

/* The list for server_mount, which the caller frees. NULL if there is no memory. */
char *options_for_fuse(const struct mount_options *options);

void options_free(struct mount_options *options);

#endif
