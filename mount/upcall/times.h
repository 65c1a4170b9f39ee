/* Whether a commit moves its modification times, and making sure that programs meet the new ones.
 * fs/stamps.h has the rules of the move.
 *
 * Ninja, git and Python record the times that they see, and take a moved one for a change. So
 * modification times stay where a transaction may have recorded one and nobody can have missed it:
 *
 * 1. It has asked for the attributes of a file that it had stamped, and has written after that.
 * 2. Since its first stamp, no request has come for anything in the store but its own view and
 * those nested in it.
 */
#ifndef MOUNT_UPCALL_TIMES_H
#define MOUNT_UPCALL_TIMES_H

#include "mount/upcall/upcall.h"

/* NULL if memory ran out. */
struct times *times_new(void);
/* Accepts NULL. */
void times_free(struct times *times);

/* Comes after each attempt at a request. */
void times_note_attempt(struct upcall *upcall);
/* Comes before the answer's inode is sent as attributes. Returns whether the kernel may cache them.
 */
bool times_note_attributes(const struct upcall *upcall);

/* As fs_commit, for a batch or for the request's view. */
int times_commit(struct upcall *upcall, struct txn *txn, struct fs_observer *observer);
/* As fs_commit_into, for the request's view. */
int times_commit_into(struct upcall *upcall, const struct fs_parent *parent);

/* Returns 0 once a directory of the real tree may be opened, and -E_WAIT until then. */
int times_admit_listing(struct upcall *upcall);

#endif
