/* Reaching an inode by its true path on the daemon's own mount, which raises no event. For the
 * thread that announces: see announce.h. */
#ifndef MOUNT_CACHE_REACH_H
#define MOUNT_CACHE_REACH_H

#include "mount/cache/events.h"
#include "mount/cache/own_mount.h"

enum {
    REACH_NAME_BYTES = 32
};

struct reach {
    struct cue *cue;
    int fuse_fd;
    int root_fd;
    int user_fd;   /* ".lapsefs/UID", where nobody else can watch */
    int writer_fd; /* for the ioctl */
    struct {
        uint64_t ino; /* 0: none */
        int fd;
    } kept[EVENT_SIDES];
};

/* It fails unless the mount takes writes and the engine knows this thread for the announcing one,
 * whose calls change nothing. Call reach_close in any case. */
int reach_open(struct reach *reach, struct cue *cue, struct own_calls *calls, int fuse_fd);
void reach_close(struct reach *reach);

/* These return a descriptor with O_PATH, or -ENOENT if the inode has no name any more, or -ENODATA
 * if no directory that the kernel knows has it, or another negative errno. */

/* The caller closes it. The walk also brings back a directory that is parked. */
int reach_inode(struct reach *reach, uint64_t ino);
/* It is valid until the next call for that side. Takes 0 for `user_fd`, and finds a removed one. */
int reach_directory(struct reach *reach, enum event_side side, uint64_t ino);
/* By its name in `user_fd`, which parks a directory. The caller closes it. */
int reach_hidden(const struct reach *reach, uint64_t ino);

/* Has the kernel look the name up at its next use. */
void reach_expire(const struct reach *reach, uint64_t dir, const char *name);
const char *reach_name(const char *prefix, uint64_t ino, char name[REACH_NAME_BYTES]);

#endif
