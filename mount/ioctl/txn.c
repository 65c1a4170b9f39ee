/* The ioctls of interactive transactions. */
#include "mount/ioctl/ioctl.h"

#include "fs/path.h"
#include "mount/upcall/nested.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

enum {
    BEGIN_FLAGS = LAPSEFS_READ_ONLY | LAPSEFS_LOCKING | LAPSEFS_NOSYNC | LAPSEFS_HANDOVER
};

struct view *ioctl_own_view(struct upcall *upcall, uint64_t id)
{
    struct view *view = view_find(&upcall->server->views, id);
    if (!view || view->uid != upcall->request.who.uid || view->handle != ioctl_handle(upcall))
        return NULL;
    upcall_hold_view(upcall, view);
    return view;
}

int ioctl_begin(struct upcall *upcall)
{
    struct lapsefs_ioc_begin *begin = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_begin);
    struct handle *handle = ioctl_handle(upcall);
    if (begin->flags & ~(uint32_t)BEGIN_FLAGS)
        return -EINVAL;
    if (!handle)
        return -EBADF;
    if (upcall_view(upcall) && !upcall_view(upcall)->open)
        return -E_TXN_OVER;
    if (!(begin->flags & LAPSEFS_READ_ONLY) && !engine_is_writable(&upcall->server->fs.engine))
        return -EROFS;
    if (upcall->server->cluster && !upcall->server->cluster->complete)
        return -EBUSY;

    struct view *view;
    struct server *server = upcall->server;
    struct view_request wanted = {begin->flags, upcall->request.who.uid,
                                  (uint32_t)upcall->request.who.pid, .root = upcall->target.ino,
                                  .parent = upcall_view(upcall)};
    /* A snapshot shows the store's own tree, as a backup of one file system does. */
    int rc = begin->flags & LAPSEFS_READ_ONLY
                 ? 0
                 : mounts_covered(&server->mounts, &server->fs, upcall->request.who.pid,
                                  &wanted.mount_points);
    if (rc == 0 && !(begin->flags & LAPSEFS_READ_ONLY) && server->mounts.is_read_only)
        rc = -EROFS;
    if (rc == 0)
        rc = view_begin(&server->views, handle, &wanted, &view);
    if (rc != 0)
        return rc;
    if (begin->lock_timeout_ms != 0)
        txn_set_lock_timeout(view->txn, begin->lock_timeout_ms * NS_PER_MS);
    char name[VIEW_NAME_BYTES];
    begin->id = view->tree.id;
    memset(begin->view, 0, sizeof(begin->view));
    (void)snprintf(begin->view, sizeof(begin->view), LAPSEFS_HIDDEN_NAME "/%" PRIu32 "/%s",
                   view->uid, view_name(view->tree.id, name).bytes);
    return 0;
}

void ioctl_name_conflict(const struct upcall *upcall, struct view *view,
                         char conflict[VIEW_CONFLICT_BYTES])
{
    if (!txn_error(view->txn))
        upcall_note_conflict(upcall, view);
    const size_t size = (size_t)min_u64(view->conflict.size, VIEW_CONFLICT_BYTES);
    if (size > 0)
        memcpy(conflict, view->conflict.bytes + view->conflict.size - size, size);
}

/* The reply waits until the view's descriptors have stopped working. */
static void end(struct upcall *upcall, struct view *view)
{
    upcall_hold_view(upcall, view);
    view_end(&upcall->server->views, view);
    upcall->view_ticket = inval_flush(&upcall->server->cache, &view->tree.invals);
}

int ioctl_gather(struct upcall *upcall, struct view *view)
{
    upcall_hold_view(upcall, view);
    const int rc = upcall->phase == 0
                       ? view_drop_pages(&upcall->server->views, view, &upcall->view_ticket)
                       : 0;
    upcall->phase += upcall->phase == 0;
    return rc < 0 || inval_has_sent(&view->tree.invals, upcall->view_ticket)
               ? rc
               : upcall_await_invals(upcall, &view->tree.invals);
}

/* As for a batch that joins the parent, that one's mapped pages come first. */
static int commit_nested(struct upcall *upcall, struct view *parent)
{
    const int rc = upcall->phase == 1
                       ? view_drop_pages(&upcall->server->views, parent, &upcall->tree_ticket)
                       : 0;
    upcall->phase = 2;
    if (rc == 0 && !inval_has_sent(&parent->tree.invals, upcall->tree_ticket))
        return upcall_await_invals(upcall, &parent->tree.invals);
    return rc < 0 ? rc : nested_commit(upcall);
}

static int commit_outermost(struct upcall *upcall, struct view *view,
                            struct lapsefs_ioc_commit *commit)
{
    txn_set_nosync(view->txn, (commit->flags | view->flags) & LAPSEFS_NOSYNC);
    const int rc = upcall_commit(upcall, view->txn);
    if (rc < 0)
        return rc;
    request_committed(&upcall->request, view->txn);
    commit->commit = engine_number_of(txn_engine(view->txn), txn_outcome(view->txn).seq);
    return 0;
}

int ioctl_commit(struct upcall *upcall)
{
    struct lapsefs_ioc_commit *commit = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_commit);
    if ((commit->flags & ~LAPSEFS_NOSYNC) || commit->reserved != 0)
        return -EINVAL;
    commit->conflict[0] = '\0';
    commit->commit = 0;
    struct view *view = ioctl_own_view(upcall, commit->id);
    if (!view)
        return -ESRCH;

    int rc = ioctl_gather(upcall, view);
    if (rc == 0)
        rc = view->parent ? commit_nested(upcall, view->parent)
                          : commit_outermost(upcall, view, commit);
    if (rc == -E_WAIT)
        return rc;
    if (rc == -EAGAIN || rc == -ETXTBSY || rc == -EBUSY || rc == -ENOLCK)
        ioctl_name_conflict(upcall, view, commit->conflict);
    end(upcall, view);
    return rc;
}

int ioctl_abort(struct upcall *upcall)
{
    const uint64_t id = *IOCTL_ARGUMENT(upcall, uint64_t);
    struct view *view = view_find(&upcall->server->views, id);
    if (!view || (upcall->request.who.uid != 0 && upcall->request.who.uid != view->uid))
        return -ESRCH;
    end(upcall, view);
    return 0;
}

static int lock(struct upcall *upcall, const struct fs_call *call)
{
    return fs_lock(call, upcall->held->root, IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_lock)->path);
}

int ioctl_lock(struct upcall *upcall)
{
    const struct lapsefs_ioc_lock *argument = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_lock);
    if (!memchr(argument->path, '\0', sizeof(argument->path)))
        return -EINVAL;
    struct view *view = ioctl_own_view(upcall, argument->id);
    if (!view)
        return -ESRCH;
    struct caller caller;
    caller_init(&caller, upcall->request.who.pid, upcall->request.who.uid);
    const int rc = upcall_step(upcall, view, &caller.identity, 0, lock);
    caller_destroy(&caller);
    return rc;
}

int ioctl_list_changes(struct upcall *upcall, uint64_t id, struct buffer *out)
{
    struct view *view = ioctl_own_view(upcall, id);
    if (!view)
        return -ESRCH;
    int rc = ioctl_gather(upcall, view);
    if (rc == 0)
        rc = txn_error(view->txn);
    return rc < 0 ? rc : changes_list(view->txn, &view->trail, out);
}
