/* The handlers of <lapsefs_ioctl.h>.
 *
 * The number arrives as the operation's flags, the argument as its data, and the argument's address
 * in the caller as its offset. The answer's bytes start as a copy of it, and go back whatever the
 * result. The size of both has been checked against the ioctl's structure.
 */
#ifndef MOUNT_IOCTL_IOCTL_H
#define MOUNT_IOCTL_IOCTL_H

#include "lapsefs_ioctl.h"
#include "mount/ops/hidden.h"
#include "mount/upcall/transact.h"

#define IOCTL_ARGUMENT(upcall, type) ((type *)(void *)(upcall)->request.answer.bytes.bytes)

/* The open directory that the request came through; NULL for a writer. */
static inline struct handle *ioctl_handle(const struct upcall *upcall)
{
    return upcall->target.kind == NODE_INODE ? handle_find(&upcall->server->views, upcall->file.fh)
                                             : NULL;
}

static inline bool ioctl_may_write(const struct upcall *upcall)
{
    return upcall->target.kind == NODE_WRITER && (upcall->file.fh & HIDDEN_WRITER_HANDLE);
}

/* txn.c */
/* To anyone but its owner, through the handle that holds it, a transaction does not exist. */
struct view *ioctl_own_view(struct upcall *upcall, uint64_t id);
/* Fills in the path at which the view has conflicted. */
void ioctl_name_conflict(const struct upcall *upcall, struct view *view,
                         char conflict[VIEW_CONFLICT_BYTES]);
int ioctl_begin(struct upcall *upcall);
int ioctl_commit(struct upcall *upcall);
int ioctl_abort(struct upcall *upcall);
int ioctl_lock(struct upcall *upcall);
/* Returns 0 once the kernel has sent the view's pages that were dirtied through mmap. */
int ioctl_gather(struct upcall *upcall, struct view *view);
int ioctl_list_changes(struct upcall *upcall, uint64_t id, struct buffer *out);

/* locks.c */
int ioctl_origin(struct upcall *upcall);
int ioctl_catch_up(struct upcall *upcall);

/* sync.c */
int ioctl_sync(struct upcall *upcall);
int ioctl_wait(struct upcall *upcall);

/* batch.c */
int ioctl_apply(struct upcall *upcall);
int ioctl_queue(struct upcall *upcall);
int ioctl_apply_buffer(struct upcall *upcall);
int ioctl_buffer_put(struct upcall *upcall);
int ioctl_buffer_get(struct upcall *upcall);

/* store.c */
int ioctl_info(struct upcall *upcall);
int ioctl_report(struct upcall *upcall);
int ioctl_order(struct upcall *upcall);
int ioctl_checkpoint(struct upcall *upcall);
int ioctl_grow(struct upcall *upcall);
int ioctl_upgrade(struct upcall *upcall);
int ioctl_scrub(struct upcall *upcall);

/* run.c */
int ioctl_follow(struct upcall *upcall);
int ioctl_activity(struct upcall *upcall);
int ioctl_seal(struct upcall *upcall);
int ioctl_has_met_group(struct upcall *upcall);
int ioctl_map_groups(struct upcall *upcall);
int ioctl_review(struct upcall *upcall);

/* remount.c */
int ioctl_options(struct upcall *upcall);
int ioctl_device(struct upcall *upcall);
int ioctl_writable(struct upcall *upcall);
int ioctl_remounted(struct upcall *upcall);

/* place.c */
int ioctl_place(struct upcall *upcall);

/* parent.c */
int ioctl_parent(struct upcall *upcall);
int ioctl_generation(struct upcall *upcall);

#endif
