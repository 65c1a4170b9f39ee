/* The credentials that a FUSE request does not carry, read from /proc when they are first needed.
 * The caller is blocked in its request meanwhile, so they cannot change. */
#ifndef MOUNT_CALLER_H
#define MOUNT_CALLER_H

#include "fs/call.h"

#include <sys/types.h>

struct caller {
    struct fs_identity identity;
    pid_t pid; /* 0 if it is outside the daemon's pid namespace */
    uint32_t uid;
    bool tried;
    bool known;
    bool placed; /* its user namespace has been checked */
    uint32_t umask;
    uint64_t capabilities;
    struct numbers groups;
};

/* `caller` must stay where it is until caller_destroy. */
void caller_init(struct caller *caller, pid_t pid, uint32_t uid);
void caller_destroy(struct caller *caller);

/* Whether it is one of our own threads. */
bool caller_is_daemon(pid_t pid);

/* What the thread is doing, where the daemon may look; false where it may not. */
bool caller_is_renaming(pid_t pid);
bool caller_has_signal(pid_t pid);

#endif
