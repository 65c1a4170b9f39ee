/* Calls on the daemon's own mount, for what the kernel does only as part of a system call. They
 * wait for the engine, so only a notifier's thread makes them. The engine knows that thread by its
 * id, and answers it without changing anything.
 *
 * ".lapsefs" resolves in every directory, so any directory on any writable mount of the store will
 * do. The mount point comes first. If that has been moved, covered, detached or made read-only, the
 * mount table is searched, and then the descriptors of the process that committed.
 *
 * A file is reached as ".lapsefs/node-ID", which only the daemon can look up. A directory can have
 * only one name, so it is reached by a file handle, which takes root.
 */
#ifndef MOUNT_CACHE_OWN_MOUNT_H
#define MOUNT_CACHE_OWN_MOUNT_H

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#define OWN_MOUNT_NAME_PREFIX "node-"

/* A path and not a descriptor, which would keep the mount busy. */
struct own_mount {
    char dir[PATH_MAX];
    dev_t device; /* 0: not known */
};

/* Call it once `dir` is mounted. It sends no request. */
void own_mount_init(struct own_mount *mount, const char *dir);

/* The node that a path leads to, or 0 if it is not of this store. Through a link in /proc this
 * sends no request, so the engine's thread may call it. */
uint64_t own_mount_node_at(const struct own_mount *mount, int at_fd, const char *path);

/* The calls of one job, which share a descriptor. Set the first two fields, and zero the rest. */
struct own_calls {
    const struct own_mount *mount;
    pid_t committer; /* 0: none */
    bool began;
    bool searched;
    int dir_fd;
};

typedef int own_call_fn(int fd, const void *context);

/* Opens the node with `flags`, and returns what `call` makes of it, or a negative errno. */
int own_calls_run(struct own_calls *calls, uint64_t node, int flags, own_call_fn *call,
                  const void *context);
/* Opens the store's root for reading. Returns a descriptor or a negative errno. */
int own_calls_open_root(struct own_calls *calls);
/* Returns what `call` makes of the store's root, which it gets with O_PATH. After an error it is
 * called again, if there is another mount. */
int own_calls_at_root(struct own_calls *calls, int (*call)(int root_fd, void *context),
                      void *context);
void own_calls_end(struct own_calls *calls);

#endif
