/* Making the kernel take in a node's attributes, by a call on the daemon's own mount.
 *
 * Invalidating them is not enough. The kernel drops a fresh answer if a write or another notice has
 * overtaken it, and goes on to check permissions and seek with what it had. It also marks an answer
 * valid before it has stored it, for any other thread to read. The one answer that it always takes,
 * with writers locked out, is that to a setattr. So a notifier's thread calls chown(-1, -1), which
 * needs no permission, and the engine answers without changing anything.
 *
 * A file is reached as ".lapsefs/node-ID", which only the daemon can look up. A directory can have
 * only one name, so it is reached by a file handle, which takes root.
 */
#ifndef MOUNT_REFRESH_H
#define MOUNT_REFRESH_H

#include <limits.h>
#include <stdint.h>
#include <sys/types.h>

#define REFRESH_NAME_PREFIX "node-"

/* A path and not a descriptor, which would keep the mount busy. */
struct refresher {
    char dir[PATH_MAX];
    dev_t device;
};

/* Call it once `dir` is mounted. It sends no request. */
void refresher_init(struct refresher *refresher, const char *dir);

/* Opens the root for ioctls. Negative if the mount has been moved or covered. */
int refresher_open_root(const struct refresher *refresher);

/* Waits for the engine. Does nothing if the mount has been moved or covered. */
void refresh_node(const struct refresher *refresher, uint64_t node);

#endif
