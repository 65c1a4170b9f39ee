/* Keeping the kernel from skipping a rename.
 *
 * The kernel does nothing for a rename between two names of one node, though one of them may be
 * stale. So while an inode could have such a name, a rename's lookup gets a twin node for it.
 *
 * Nothing but a rename may use a twin, which has caches and file locks of its own. A caller that
 * may or may not be renaming gets one without attributes. A rename does not ask for them. Any other
 * call does, waits until the stale name is gone, and gets ESTALE, on which the kernel starts it
 * again.
 *
 * A call that creates or removes a name gets such a twin too, for a directory that the kernel has
 * yet to move. The one is not started again if that move fails, and the other may need its restart.
 */
#ifndef MOUNT_UPCALL_TWIN_H
#define MOUNT_UPCALL_TWIN_H

#include "mount/upcall/upcall.h"

/* Answers a lookup that found the answer's inode with a twin, if it needs one. */
bool twin_reply(struct upcall *upcall);

/* The outcome of any request to a twin: -E_WAIT, and then -E_LOOK_UP_AGAIN. */
int twin_refuse(struct upcall *upcall);

#endif
