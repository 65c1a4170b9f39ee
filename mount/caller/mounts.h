/* The store's files and directories that have something mounted on them.
 *
 * A batch or a view works on the store's own tree, where the kernel's mounts do not show. Removing
 * a mount point there would unmount it, and what was written beneath one would be hidden. So such
 * calls get the set of mount points, and are refused as they would be outside.
 *
 * The set is that of the caller's mount namespace. The kernel tells of changes in the daemon's own.
 * To hear of another's would keep it, and so this mount, alive; it is read again after a moment.
 *
 * The same tables tell whether the store has been remounted read-only, which the kernel does not.
 */
#ifndef MOUNT_CALLER_MOUNTS_H
#define MOUNT_CALLER_MOUNTS_H

#include "base/buffer.h"
#include "base/idmap.h"

#include <stdbool.h>
#include <sys/types.h>

struct fs;

enum {
    MOUNTS_NAMESPACES = 16,
    MOUNTS_CALLERS = 128,
};

struct mount_table {
    uint64_t namespace; /* its inode; 0: unused */
    uint64_t expires_ns;
    struct buffer paths; /* still to be resolved: each from the store's root, with its NUL */
    size_t resolved_bytes;
    struct idmap covered; /* inode: the directory that it is in */
};

struct mount_caller {
    pid_t pid;
    uint64_t namespace;
    uint64_t expires_ns;
};

struct mounts {
    dev_t device;
    bool is_read_only; /* in all of its mounts, as of the last table that was read */
    int changes_fd;    /* the daemon's own mountinfo */
    enum {
        SERIES_NONE,
        SERIES_BEGUN,
        SERIES_HAS_LOOKED
    } series;
    struct mount_table own;
    struct mount_table others[MOUNTS_NAMESPACES];
    struct mount_caller callers[MOUNTS_CALLERS];
};

void mounts_open(struct mounts *mounts, dev_t device);
/* Accepts zeroed memory. */
void mounts_close(struct mounts *mounts);

/* Has every table read again at its next use. */
void mounts_expire(struct mounts *mounts);

/* `is_read_only`, as of now. */
bool mounts_is_read_only(struct mounts *mounts);

/* For requests that were all made before it begins: only the first looks for changes. */
static inline void mounts_begin_series(struct mounts *mounts)
{
    mounts->series = SERIES_BEGUN;
}

static inline void mounts_end_series(struct mounts *mounts)
{
    mounts->series = SERIES_NONE;
}

/* For work that goes on after a thread's request: the id through which its mounts are to be seen.
 * That is its process's, which lasts longer, unless the thread has a namespace of its own. */
pid_t mounts_choose_witness(struct mounts *mounts, pid_t thread, pid_t process, uint64_t now_ns);
/* Whether it is seen to be in another mount namespace than the daemon. */
bool mounts_is_elsewhere(struct mounts *mounts, pid_t pid, uint64_t now_ns);

/* The set for this caller, valid until the next call; NULL if it is empty. It may return
 * -E_WAIT. It reads the store, so it must not come within a step of a transaction. It also brings
 * `is_read_only` up to date. */
int mounts_covered(struct mounts *mounts, struct fs *fs, pid_t pid, const struct idmap **covered);

#endif
