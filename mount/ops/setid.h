/* Clearing set-id bits in the daemon.
 *
 * Left to itself, the kernel asks for a file's capabilities before every write, which doubles the
 * cost of a small one. It stops if the daemon promises to clear the bits.
 */
#ifndef MOUNT_OPS_SETID_H
#define MOUNT_OPS_SETID_H

#include "mount/upcall/upcall.h"

enum setid_cause {
    SETID_CONTENT, /* a write, a truncation or an allocation */
    SETID_OWNER,   /* a chown */
    /* A setattr that sets nothing. It comes before a write that must clear the bits, but also from
     * chown(-1, -1), which anyone can call. */
    SETID_EMPTY,
};

/* Clears them in the answer's inode, which the caller then saves. Returns whether it did. */
bool setid_clear(struct upcall *upcall, const struct fs_call *call, enum setid_cause cause);

/* Removes the capabilities of upcall->request.answer.inode before a change of its content. The
 * kernel does that only until it has once found none, and so misses those that a commit has set
 * since. */
int setid_drop_capabilities(struct upcall *upcall, const struct fs_call *call);

/* Loads the upcall's inode, without the bits and capabilities that a change of its content clears.
 */
int setid_load_for_change(struct upcall *upcall, const struct fs_call *call);

#endif
