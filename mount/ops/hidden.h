/* The names under ".lapsefs", which resolves in every directory:
 *
 *   DIR/.lapsefs/UID/ID       the view of DIR in that user's transaction
 *   DIR/.lapsefs/UID/writer   created, not found: proof that DIR's mount takes writes
 *   DIR/.lapsefs/UID/node-ID  a directory that is being moved, for the daemon alone: see relink.h
 *   DIR/.lapsefs/node-ID      any file, for the daemon alone: see own_mount.h
 *
 * They lie on the caller's own mount, so the kernel applies its flags. UID's directory is that
 * user's alone, so the kernel keeps others out even of what it has cached. Only the daemon's
 * user may read ".lapsefs" itself, since a watch on it hears of the daemon's calls on any file.
 */
#ifndef MOUNT_OPS_HIDDEN_H
#define MOUNT_OPS_HIDDEN_H

#include "mount/upcall/upcall.h"

/* A writer's file handle, which only creating it gives, is the first of these. If the writer stands
 * for its creator's umask, the handle has the second too, and that umask. */
#define HIDDEN_WRITER_HANDLE (UINT64_C(1) << 63)
#define HIDDEN_WRITER_HAS_UMASK 01000U

/* Whether a lookup or a create of this name in this node belongs here. */
bool hidden_claims(fuse_req_t req, uint64_t node, const char *name);

extern const struct upcall_type hidden_lookup;
extern const struct upcall_type hidden_create;

/* The attributes of a node of one of the hidden kinds. */
struct inode hidden_inode(const struct target *target);

#endif
