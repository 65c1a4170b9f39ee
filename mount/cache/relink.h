/* Making the kernel follow a directory that was moved behind its back.
 *
 * The kernel answers getcwd, ".." and the mount table from its own tree of names. Dropping a
 * directory's old name leaves it hanging under its old parent, and unmounts whatever is mounted in
 * it, in any namespace. Only a lookup of another name moves it, with all that it holds. So a
 * notifier's thread, through the daemon's own mount:
 *
 * 1. Parks the directory under a hidden name, since the new one may still be another's.
 * 2. Drops the commit's other names.
 * 3. Walks to where the directory is now, asking the engine for the way. The new name is looked up
 *    afresh and not dropped, as someone may have used it already.
 *
 * A lookup only tries for the locks that a move needs. Where those stay busy the thread renames the
 * directory, which waits for them. upcall/moves.h has the engine's side of all this.
 */
#ifndef MOUNT_CACHE_RELINK_H
#define MOUNT_CACHE_RELINK_H

#include "fs/private_ioctl.h"
#include "mount/cache/job.h"
#include "mount/cache/own_mount.h"

#include <fuse_lowlevel.h>
#include <stdbool.h>

enum relink_stage {
    RELINK_WAITING,
    RELINK_LEAVING, /* a rename is to park it, and must find the hidden name free */
    RELINK_PARKING, /* the engine has answered, and only the thread will know what came of that */
    RELINK_PARKED,
    RELINK_ENTERING, /* a rename is to give it the new name, and must find that free */
};

/* An inode that the kernel knows, and that has got a new name. */
struct relink {
    uint64_t node;
    uint64_t ino;
    struct private_ioc_parent step; /* to the parent that the commit gave it */
    _Atomic enum relink_stage stage;
    bool was_absent;      /* the new name */
    bool is_dropped;      /* the same, for an earlier commit: a replica cannot wait for that */
    bool renames;         /* the kernel's lock on renames is in use, so no lookup is tried */
    atomic_bool is_shown; /* the kernel may have it under the new name */
    bool was_parked;
    bool astray; /* out: the walk met a name that a later commit has changed */
};

/* A name that a known directory of the real tree has lost. */
struct vacated {
    uint64_t ino;
    struct private_ioc_parent step;
    bool is_first;   /* that it has lost in this job, and so the one that the kernel has */
    bool is_retaken; /* by a directory that is relinked */
};

/* A job moves a directory once, to the last of its new names. */
int relink_add(struct job *job, const struct relink *relink);

/* For a notifier's thread, before and after it drops the names. */
void relink_park_all(struct fuse_session *session, struct own_calls *calls, struct job *job);
void relink_all(struct fuse_session *session, struct own_calls *calls, struct job *job);

/* For the engine. Each accepts NULL for the job. */
struct relink *relink_find(const struct job *job, uint64_t ino);
const struct relink *relink_to(const struct job *job, uint64_t ino, struct place place);
/* The one that the job is moving, if this is its thread. */
struct relink *relink_under_way(const struct job *job, pid_t thread);
/* The directory that the kernel still has under a name that it has lost, or 0. -EBUSY: that will be
 * known in a moment, whatever locks the caller holds. */
int relink_directory_at(const struct job *job, struct place place, uint64_t *ino);

/* Walks down steps that were listed upwards, as struct private_ioc_parent. Returns a descriptor
 * with O_PATH. -E_MOVED if they no longer lead to the inode, or the kernel could not move it just
 * now. */
int relink_descend(int root_fd, const struct buffer *steps, uint64_t ino);

/* Hands those that went astray to the job that will drop that later commit's names. */
void relink_carry_over(const struct job *job, struct job *next);

#endif
