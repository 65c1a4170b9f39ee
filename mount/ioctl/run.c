/* The private ioctls of `lapsefs run`. */
#include "mount/ioctl/ioctl.h"

#include "mount/caller/gidmap.h"

#include <errno.h>

/* The view whose life is tied to the handle that its owner has asked through. */
static struct view *owned_view(const struct upcall *upcall)
{
    struct view *view = upcall_view(upcall);
    const bool is_owned = view && view->open && view->uid == upcall->request.who.uid &&
                          view->handle == ioctl_handle(upcall);
    return is_owned ? view : NULL;
}

static struct run *owned_run(const struct upcall *upcall)
{
    const struct view *view = owned_view(upcall);
    return view ? view->run : NULL;
}

int ioctl_follow(struct upcall *upcall)
{
    const struct private_ioc_follow *follow = IOCTL_ARGUMENT(upcall, struct private_ioc_follow);
    struct view *view = owned_view(upcall);
    if (!view)
        return -ESRCH;
    if (view->run || follow->output_count > PRIVATE_OUTPUTS_MAX)
        return -EINVAL;
    view->run =
        run_new(&upcall->server->views.with_outputs, view->txn, upcall->request.who.pid, follow);
    return view->run ? 0 : -ENOMEM;
}

int ioctl_activity(struct upcall *upcall)
{
    const struct run *run = owned_run(upcall);
    if (!run)
        return -ESRCH;
    run_tell_activity(run, IOCTL_ARGUMENT(upcall, struct private_ioc_activity));
    return 0;
}

int ioctl_seal(struct upcall *upcall)
{
    struct run *run = owned_run(upcall);
    return run ? run_seal(run, *IOCTL_ARGUMENT(upcall, uint64_t)) : -ESRCH;
}

int ioctl_has_met_group(struct upcall *upcall)
{
    const struct run *run = owned_run(upcall);
    if (!run)
        return -ESRCH;
    return run_has_met_group(run, *IOCTL_ARGUMENT(upcall, uint64_t)) ? 0 : -ENOENT;
}

int ioctl_map_groups(struct upcall *upcall)
{
    const struct credentials *who = &upcall->request.who;
    return gidmap_write(who->pid, who->uid, who->gid);
}

int ioctl_review(struct upcall *upcall)
{
    struct private_ioc_review *review = IOCTL_ARGUMENT(upcall, struct private_ioc_review);
    struct views *views = &upcall->server->views;
    struct view *view = view_find(views, review->id);
    if (!view || !view->run || view->uid != upcall->request.who.uid ||
        view->root != upcall->target.ino || view->parent != upcall_view(upcall))
        return -ESRCH;
    if (!(review->begin.flags & LAPSEFS_READ_ONLY))
        return -EINVAL;
    upcall_hold_view(upcall, view);
    int rc = txn_error(view->txn);
    if (rc == 0)
        rc = changes_count_modified(view->txn, &review->modified_files);
    if (rc == 0)
        rc = ioctl_begin(upcall); /* its argument is the start of ours */
    if (rc != 0)
        return rc;
    struct view *snapshot = view_find(views, review->begin.id);
    txn_share_snapshot(snapshot->txn, view->txn);
    snapshot->reviewed_id = view->tree.id;
    run_start_review(view->run);
    return 0;
}
