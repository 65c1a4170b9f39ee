/* Requests that only lapsefs's own programs make. They are no part of the ABI, and this header is
 * not installed. A daemon of another release may answer any of them with ENOTTY. */
#ifndef FS_PRIVATE_IOCTL_H
#define FS_PRIVATE_IOCTL_H

#include "fs/dir.h"
#include "include/lapsefs_ioctl.h"

/* Steps from a directory to its parent. Only the daemon's own threads may ask: see
 * mount/cache/relink.h. ENOTDIR, ENOENT: it is no directory, or has been removed. */
struct private_ioc_parent {
    uint64_t view;                     /* in and out: its id, or 0 for the real tree */
    uint64_t ino;                      /* in: the directory; out: its parent */
    char path[DIR_NAME_BYTES_MAX + 1]; /* out: from the parent to the directory */
};
#define PRIVATE_IOC_PARENT _IOWR(LAPSEFS_IOC_TYPE, 128, struct private_ioc_parent)

/* The same from any inode of the real tree, with the errors of places_find. The root is its own
 * parent. Only the thread that raises events may ask: see mount/cache/reach.h. */
#define PRIVATE_IOC_PLACE _IOWR(LAPSEFS_IOC_TYPE, 162, struct private_ioc_parent)

/* Takes an inode of the real tree, and gives the generation in its file handle. Only the daemon's
 * own threads may ask: see mount/cache/own_mount.h. */
#define PRIVATE_IOC_GENERATION _IOWR(LAPSEFS_IOC_TYPE, 163, uint64_t)

/* ---- For `lapsefs run`, through the view's own handle: see mount/view/runs.h ---- */

enum {
    PRIVATE_OUTPUTS_MAX = 16
};

/* A file that takes the run's output, from this process or its descendants. 0: the caller. */
struct private_output {
    uint64_t ino;
    uint64_t pid;
};

/* Once, before anything is read: with outputs, it moves the snapshot to the present. */
struct private_ioc_follow {
    uint64_t output_count;
    struct private_output outputs[PRIVATE_OUTPUTS_MAX];
};
#define PRIVATE_IOC_FOLLOW _IOW(LAPSEFS_IOC_TYPE, 129, struct private_ioc_follow)

struct private_ioc_activity {
    uint64_t inner_pid; /* see base/process.h; 0 for none */
    uint64_t idle_ns;   /* out: since it or a descendant changed the view; UINT64_MAX: never */
    uint64_t changes;   /* out: the calls that have, by anyone */
};
#define PRIVATE_IOC_ACTIVITY _IOWR(LAPSEFS_IOC_TYPE, 130, struct private_ioc_activity)

/* From now on a call that would change the view gets ESTALE. EAGAIN, and nothing happens, unless
 * the argument is the count of changes. */
#define PRIVATE_IOC_SEAL _IOW(LAPSEFS_IOC_TYPE, 131, uint64_t)

/* Writes the caller's gid_map, or gets EPERM: see mount/caller/gidmap.h. */
#define PRIVATE_IOC_MAP_GROUPS _IO(LAPSEFS_IOC_TYPE, 132)

/* ENOENT unless the view has shown a file of this group. */
#define PRIVATE_IOC_HAS_MET_GROUP _IOW(LAPSEFS_IOC_TYPE, 133, uint64_t)

/* Sent where BEGIN was, and not through the view. It begins a read-only transaction at the snapshot
 * of the caller's run `id`. That run is sealed, and from now on its reads neither conflict nor
 * lock. ESRCH: there is no such run. */
struct private_ioc_review {
    struct lapsefs_ioc_begin begin;
    uint64_t id;
    uint64_t modified_files; /* out: see changes_count_modified */
};
#define PRIVATE_IOC_REVIEW _IOWR(LAPSEFS_IOC_TYPE, 140, struct private_ioc_review)

/* ---- For a remount: see mount/process/remount.h ---- */

struct private_ioc_options {
    char list[256]; /* out: the options that the daemon runs with, as they follow -o */
};
#define PRIVATE_IOC_OPTIONS _IOR(LAPSEFS_IOC_TYPE, 160, struct private_ioc_options)

struct private_ioc_writable {
    char refusal[512]; /* out: why not, for people; empty if it is done */
};
/* Has a daemon that began read-only take writes. It is for root and the mount's owner. */
#define PRIVATE_IOC_WRITABLE _IOR(LAPSEFS_IOC_TYPE, 164, struct private_ioc_writable)

/* Out: what the daemon has open, which its path may no longer name. As from fstat. */
struct private_ioc_device {
    uint64_t dev;
    uint64_t ino;
    uint64_t rdev;
};
#define PRIVATE_IOC_DEVICE _IOR(LAPSEFS_IOC_TYPE, 165, struct private_ioc_device)

/* The mount's flags have changed. Returns once all that was written is durable. */
#define PRIVATE_IOC_REMOUNTED _IO(LAPSEFS_IOC_TYPE, 161)

#endif
