/* Finding the file that an intercepted call names, as its own thread would: inside the view. */
#ifndef CLI_RUN_INTERCEPT_REMOTE_PATH_H
#define CLI_RUN_INTERCEPT_REMOTE_PATH_H

#include "cli/run/intercept/intercept.h"

/* The arguments of an *at call. */
struct remote_path {
    int dirfd;
    uint64_t address; /* 0: an empty path */
    int flags;        /* AT_EMPTY_PATH, AT_SYMLINK_NOFOLLOW */
};

/* Opens it with O_PATH. A path through a link of /proc/PID fails. */
int remote_path_open(const struct intercepted *call, struct remote_path path);

#endif
