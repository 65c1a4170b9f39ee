/* Making the kernel follow a directory that was moved behind its back.
 *
 * The kernel answers getcwd, ".." and the mount table from its own tree of names. Dropping a
 * directory's old name leaves it hanging under its old parent, and unmounts whatever is mounted in
 * it, in any namespace. Only a lookup of another name moves it, with all that it holds. So a
 * notifier's thread, through the daemon's own mount:
 *
 * 1. Parks the directory under a hidden name, since the new one may still be another's.
 * 2. Drops the commit's names. The new name is only expired, as someone may have used it already.
 * 3. Walks to where the directory is now, asking the engine for the way.
 */
#ifndef MOUNT_CACHE_RELINK_H
#define MOUNT_CACHE_RELINK_H

#include "base/buffer.h"
#include "fs/private_ioctl.h"
#include "mount/cache/own_mount.h"

#include <fuse_lowlevel.h>
#include <stdbool.h>

/* An inode that the kernel knows, and that has got a new name. */
struct relink {
    uint64_t node;
    uint64_t ino;
    struct private_ioc_parent step; /* to the parent that the commit gave it */
    bool astray;                    /* out: the walk met a name that a later commit has changed */
};

/* For a notifier's thread, before and after it drops the names. `relinks` holds struct relink. */
void relink_park_all(struct own_calls *calls, const struct buffer *relinks);
void relink_all(struct fuse_session *session, struct own_calls *calls, struct buffer *relinks);

/* Walks down steps that were listed upwards, as struct private_ioc_parent. Returns a descriptor
 * with O_PATH. -E_MOVED if they no longer lead to the inode, or the kernel could not move it just
 * now. */
int relink_descend(int root_fd, const struct buffer *steps, uint64_t ino);

/* Hands those that went astray to the job that will drop that later commit's names. */
void relink_carry_over(const struct buffer *relinks, struct buffer *next);

#endif
