/* Raising a job's events (events.h), each by a call on the daemon's own mount.
 *
 *   a name comes, goes or moves   that call, on a stand-in: see upcall/stand_in.h
 *   IN_MODIFY, IN_ATTRIB          utimensat, of the mtime or of both times
 *   IN_CLOSE_WRITE                an open for writing, and a close
 *   IN_MOVE_SELF                  a rename between two names in ".lapsefs/UID"
 *   IN_DELETE_SELF                a lookup there. The kernel raises it when that name is dropped.
 *
 * A stand-in displaces what the kernel has under its name, which would unmount whatever is mounted
 * in a directory. So a directory is parked meanwhile, as relink.h has it.
 */
#ifndef MOUNT_CACHE_ANNOUNCE_H
#define MOUNT_CACHE_ANNOUNCE_H

#include "mount/cache/events.h"
#include "mount/cache/own_mount.h"

/* For a notifier's thread. Counts those that it cannot raise in events->failed. */
void announce_all(struct events *events, struct own_calls *calls, int fuse_fd);

#endif
