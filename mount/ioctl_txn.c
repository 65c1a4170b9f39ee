/* The ioctls of interactive transactions. */
#include "mount/ioctl.h"

#include "fs/path.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

enum {
    BEGIN_FLAGS = LAPSEFS_READ_ONLY | LAPSEFS_LOCKING | LAPSEFS_NOSYNC | LAPSEFS_HANDOVER
};

struct view *ioctl_own_view(struct request *request, uint64_t id)
{
    struct view *view = view_find(request->server, id);
    if (!view || view->uid != request->uid || view->handle != ioctl_handle(request))
        return NULL;
    request_hold_view(request, view);
    return view;
}

int ioctl_begin(struct request *request)
{
    struct lapsefs_ioc_begin *begin = IOCTL_ARGUMENT(request, struct lapsefs_ioc_begin);
    struct handle *handle = ioctl_handle(request);
    if (begin->flags & ~(uint32_t)BEGIN_FLAGS)
        return -EINVAL;
    if (!handle)
        return -EBADF;
    if (request->target.view)
        return request->target.view->open ? -EALREADY : -E_TXN_OVER;
    if (!(begin->flags & LAPSEFS_READ_ONLY) && !engine_is_writable(&request->server->fs.engine))
        return -EROFS;
    if (request->server->cluster && !request->server->cluster->whole)
        return -EBUSY;

    struct view *view;
    struct server *server = request->server;
    struct view_request wanted = {begin->flags, request->uid, (uint32_t)request->pid,
                                  .root = request->target.ino};
    /* A snapshot shows the store's own tree, as a backup of one file system does. */
    int rc = begin->flags & LAPSEFS_READ_ONLY
                 ? 0
                 : mounts_covered(&server->mounts, &server->fs, request->pid, &wanted.mount_points);
    if (rc == 0)
        rc = view_begin(server, handle, &wanted, &view);
    if (rc != 0)
        return rc;
    if (begin->lock_timeout_ms != 0)
        txn_set_lock_timeout(view->txn, begin->lock_timeout_ms * NS_PER_MS);
    char name[VIEW_NAME_BYTES];
    begin->id = view->id;
    memset(begin->view, 0, sizeof(begin->view));
    (void)snprintf(begin->view, sizeof(begin->view), LAPSEFS_HIDDEN_NAME "/%" PRIu32 "/%s",
                   view->uid, view_name(view->id, name).bytes);
    return 0;
}

void ioctl_name_conflict(const struct request *request, struct view *view,
                         char conflict[VIEW_CONFLICT_BYTES])
{
    if (!txn_error(view->txn))
        request_note_conflict(request, view);
    const size_t size = (size_t)min_u64(view->conflict.size, VIEW_CONFLICT_BYTES);
    if (size > 0)
        memcpy(conflict, view->conflict.bytes + view->conflict.size - size, size);
}

/* The reply waits until the view's descriptors have stopped working. */
static void end(struct request *request, struct view *view)
{
    request_hold_view(request, view);
    view_end(request->server, view);
    request->view_ticket = lane_flush(request->server, &view->lane);
}

int ioctl_gather(struct request *request, struct view *view)
{
    request_hold_view(request, view);
    const int rc =
        request->phase == 0 ? view_drop_pages(request->server, view, &request->view_ticket) : 0;
    request->phase = 1;
    return rc < 0 || lane_has_sent(&view->lane, request->view_ticket)
               ? rc
               : request_await_lane(request, &view->lane);
}

int ioctl_commit(struct request *request)
{
    struct lapsefs_ioc_commit *commit = IOCTL_ARGUMENT(request, struct lapsefs_ioc_commit);
    if ((commit->flags & ~LAPSEFS_NOSYNC) || commit->reserved != 0)
        return -EINVAL;
    commit->conflict[0] = '\0';
    struct view *view = ioctl_own_view(request, commit->id);
    if (!view)
        return -ESRCH;

    int rc = ioctl_gather(request, view);
    if (rc == 0)
        rc = request_commit(request, view->txn, !((commit->flags | view->flags) & LAPSEFS_NOSYNC));
    if (rc == -E_WAIT)
        return rc;
    if (rc == -EAGAIN || rc == -ETXTBSY || rc == -EBUSY || rc == -ENOLCK)
        ioctl_name_conflict(request, view, commit->conflict);
    commit->commit =
        rc == 0 ? engine_number_of(txn_engine(view->txn), txn_outcome(view->txn).seq) : 0;
    end(request, view);
    return rc;
}

int ioctl_abort(struct request *request)
{
    const uint64_t id = *IOCTL_ARGUMENT(request, uint64_t);
    struct view *view = view_find(request->server, id);
    if (!view || (request->uid != 0 && request->uid != view->uid))
        return -ESRCH;
    end(request, view);
    return 0;
}

static int lock(struct request *request, const struct fs_call *call)
{
    return fs_lock(call, request->view->root,
                   IOCTL_ARGUMENT(request, struct lapsefs_ioc_lock)->path);
}

int ioctl_lock(struct request *request)
{
    const struct lapsefs_ioc_lock *argument = IOCTL_ARGUMENT(request, struct lapsefs_ioc_lock);
    if (!memchr(argument->path, '\0', sizeof(argument->path)))
        return -EINVAL;
    struct view *view = ioctl_own_view(request, argument->id);
    if (!view)
        return -ESRCH;
    struct caller caller;
    caller_init(&caller, request->pid, request->uid);
    const int rc = request_step(request, view, &caller.identity, 0, lock);
    caller_destroy(&caller);
    return rc;
}

int ioctl_list_changes(struct request *request, uint64_t id, struct buffer *out)
{
    struct view *view = ioctl_own_view(request, id);
    if (!view)
        return -ESRCH;
    int rc = ioctl_gather(request, view);
    if (rc == 0)
        rc = txn_error(view->txn);
    return rc < 0 ? rc : changes_list(view->txn, &view->trail, out);
}
