#include "mount/upcall/endpoints.h"

#include "mount/caller/open_intent.h"
#include "mount/upcall/transact.h"

#include <errno.h>
#include <sys/syscall.h>

static bool reaches_other_end(const struct inode *inode, const struct system_call *call)
{
    if (S_ISFIFO(inode->mode))
        return open_intent_of(call).opens;
    return call->number == SYS_connect || call->number == SYS_sendto ||
           call->number == SYS_sendmsg || call->number == SYS_sendmmsg;
}

static int load_real(struct upcall *upcall, const struct fs_call *call)
{
    struct inode real;
    const int rc = inode_load(call, upcall->request.answer.inode.ino, &real);
    if (rc < 0 || real.links == 0)
        return rc < 0 ? rc : -E_NO_INODE;
    upcall->request.answer.inode = real;
    return 0;
}

/* The outermost ancestor that has the inode, and so has made it; else the view itself. */
static struct view_tree *tree_of_maker(struct view *view, uint64_t ino)
{
    struct view *maker = view;
    for (struct view *above = view->parent; above; above = above->parent) {
        if (txn_has_written(above->txn, key_range_of(inode_key(ino))))
            maker = above;
    }
    return &maker->tree;
}

int endpoint_choose(struct upcall *upcall)
{
    struct system_call call;
    const int seen = upcall_system_call(upcall, &call);
    if (seen < 0 || !reaches_other_end(&upcall->request.answer.inode, &call))
        return seen == -E_WAIT ? seen : 0;
    const struct target in_view = upcall->target;
    upcall->target.tree = NULL;
    const int rc = upcall_run(upcall, load_real);
    if (rc < 0)
        upcall->target = in_view;
    if (rc == -E_NO_INODE)
        upcall->target.tree =
            tree_of_maker(view_of(in_view.tree), upcall->request.answer.inode.ino);
    return rc == -E_NO_INODE ? 0 : rc;
}
