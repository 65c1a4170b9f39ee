/* Where a write(2) lands, when the kernel chose its offset by a size from before a commit.
 *
 * Nearly every write says so itself: an append at the true size, or any other write at an offset
 * that was never the size. Only for the rest is the caller's own system call looked up.
 */
#ifndef MOUNT_OPS_PLACEMENT_H
#define MOUNT_OPS_PLACEMENT_H

#include "mount/upcall/upcall.h"

/* Makes the write to upcall->request.answer.inode, and fills in upcall->write. -EINTR if it races
 * with a commit and there is no telling whether it appends: the same call succeeds once that commit
 * is over. */
int placement_write(struct upcall *upcall, const struct fs_call *call);

/* Repairs the kernel's pages and size once the write has been made. */
void placement_finish(struct upcall *upcall);
/* The same after it has been refused. The kernel copies a write into its pages before it asks, and
 * newer ones leave those pages readable whatever the answer. */
void placement_undo(struct upcall *upcall);
/* Whether the reply must still wait for that. */
bool placement_is_finishing(const struct upcall *upcall);

#endif
