/* What the kernel would refuse of a transaction's changes, if it saw them as ordinary calls: a
 * write to a running program, a change beneath another's file lock, or one of a mount point. */
#ifndef MOUNT_UPCALL_IN_USE_H
#define MOUNT_UPCALL_IN_USE_H

#include "mount/upcall/upcall.h"

/* Comes before each attempt to commit. After 0, upcall->hold keeps it true. After -ETXTBSY,
 * -EBUSY, -ENOLCK or, for a lock, -EAGAIN, txn_conflict is the inode. */
int in_use_check_commit(struct upcall *upcall, struct txn *txn);

/* Ends a step in a view that has succeeded, so that a program can take another way, as `cp -f`
 * does. It also notes what view/locks.h needs of the request. */
int in_use_check_step(struct upcall *upcall, struct view *view);

#endif
