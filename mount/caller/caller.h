/* What a FUSE request does not say of its caller, read from /proc when it is first needed. The
 * caller is blocked in its request meanwhile, so its credentials cannot change.
 *
 * The daemon cannot see a caller that is outside its pid namespace or that /proc hides. Such a
 * caller has no capability, its groups and umask are unknown, and the log says why.
 */
#ifndef MOUNT_CALLER_CALLER_H
#define MOUNT_CALLER_CALLER_H

#include "fs/call.h"

#include <sys/types.h>

struct caller {
    struct fs_identity identity;
    pid_t pid; /* 0 if it is outside the daemon's pid namespace */
    uint32_t uid;
    int stated_umask; /* counts if it cannot be seen; negative if there is none */
    bool tried;
    bool known;
    bool placed; /* its user namespace has been checked */
    bool limit_known;
    int umask;
    uint64_t capabilities;
    uint64_t size_limit;
    struct numbers groups;
};

enum caller_answer {
    CALLER_NO,
    CALLER_YES,
    CALLER_UNKNOWN
};

/* `caller` must stay where it is until caller_destroy. */
void caller_init(struct caller *caller, pid_t pid, uint32_t uid);
/* Reads all of it now, for use after the request. Returns the id of the thread's process, or 0. */
pid_t caller_capture(struct caller *caller);
void caller_destroy(struct caller *caller);

/* Whether /proc/PID is this caller's, if it is there at all. For the engine's thread. */
bool caller_is_in_proc(pid_t pid);
/* Whether it is one of our own threads. */
bool caller_is_daemon(pid_t pid);

struct system_call {
    int64_t number;
    uint64_t arguments[6];
};

/* The call that the thread sleeps in. -EBUSY: it has yet to go to sleep. -ENODATA: it is the
 * kernel's own, as io_uring's are, or the daemon may not trace it. Yama leaves an ordinary user's
 * daemon that right only in the user namespaces that the same user has made, as a run does. */
int caller_system_call(pid_t pid, struct system_call *call);
/* The flags of one of its descriptors, or -ENODATA. */
int caller_descriptor_flags(pid_t pid, int fd);
/* Waits a moment for it to go to sleep. */
enum caller_answer caller_is_renaming(pid_t pid);
/* The same, for the calls other than open that create a name, or remove a directory. */
enum caller_answer caller_is_naming(pid_t pid);

/* False if it cannot be seen, so that its wait just lasts longer. */
bool caller_has_signal(pid_t pid);
/* Whether a signal is pending that will end it. */
bool caller_has_fatal_signal(pid_t pid);

#endif
