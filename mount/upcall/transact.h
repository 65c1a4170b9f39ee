/* Running an upcall in its transaction, and committing with the kernel's caches kept true. */
#ifndef MOUNT_UPCALL_TRANSACT_H
#define MOUNT_UPCALL_TRANSACT_H

#include "mount/upcall/upcall.h"

/* Runs `body` in the upcall's view, or else as a plain call. */
int upcall_run(struct upcall *upcall, upcall_body_fn *body);
/* The same without tracking what it reads, so that in a view it never waits for a lock. */
int upcall_peek(struct upcall *upcall, upcall_body_fn *body);
/* Runs it as one step of a view's transaction, with the flags of txn_step_begin. */
int upcall_step(struct upcall *upcall, struct view *view, const struct fs_identity *identity,
                uint32_t flags, upcall_body_fn *body);
/* Ends the work of a step that has changed the view behind the kernel's back. *ticket covers the
 * invalidations. */
int upcall_announce_step(struct upcall *upcall, struct view *view, uint64_t *ticket);
/* Commits, and has the reply wait for the invalidations that this calls for. */
int upcall_commit(struct upcall *upcall, struct txn *txn);

/* Two bodies: the request's operation, and the loading of its inode alone. */
upcall_body_fn upcall_perform;
upcall_body_fn upcall_load;

#endif
