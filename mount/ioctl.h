/* The handlers of <lapsefs_ioctl.h>.
 *
 * The argument arrives in request->data, and request->out starts as a copy of it, which goes back
 * whatever the result. The size of both has been checked against the request's structure.
 */
#ifndef MOUNT_IOCTL_H
#define MOUNT_IOCTL_H

#include "lapsefs_ioctl.h"
#include "mount/hidden.h"

#define IOCTL_ARGUMENT(request, type) ((type *)(void *)(request)->out.bytes)

/* The open directory that the request came through; NULL for a writer. */
struct handle *ioctl_handle(const struct request *request);
bool ioctl_may_write(const struct request *request);

/* ioctl_txn.c */
/* To anyone but its owner, through the handle that holds it, a transaction does not exist. */
struct view *ioctl_own_view(struct request *request, uint64_t id);
/* Fills in the path at which the view has conflicted. */
void ioctl_name_conflict(const struct request *request, struct view *view,
                         char conflict[VIEW_CONFLICT_BYTES]);
int ioctl_begin(struct request *request);
int ioctl_commit(struct request *request);
int ioctl_abort(struct request *request);
int ioctl_lock(struct request *request);
/* Returns 0 once the kernel has sent the view's pages that were dirtied through mmap. */
int ioctl_gather(struct request *request, struct view *view);
int ioctl_list_changes(struct request *request, uint64_t id, struct buffer *out);

/* ioctl_locks.c */
int ioctl_origin(struct request *request);
int ioctl_catch_up(struct request *request);

/* ioctl_batch.c */
int ioctl_apply(struct request *request);
int ioctl_apply_buffer(struct request *request);
int ioctl_buffer_put(struct request *request);
int ioctl_buffer_get(struct request *request);

#endif
