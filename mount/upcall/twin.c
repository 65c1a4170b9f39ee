#include "mount/upcall/twin.h"

#include "mount/upcall/moves.h"
#include "mount/upcall/reply.h"

#include <errno.h>

#define WAIT_NS_MAX NS_PER_S
#define LOOK_AGAIN_NS (5 * NS_PER_MS)

bool twin_reply(struct upcall *upcall)
{
    const struct inode *inode = &upcall->request.answer.inode;
    if (!inval_has_old_name(upcall_invals(upcall), inode->ino) ||
        (S_ISDIR(inode->mode) && moves_have_shown(upcall, inode->ino)))
        return false;
    const enum caller_answer renaming = caller_is_renaming(upcall->request.who.pid);
    const bool may_need_one =
        renaming == CALLER_UNKNOWN || (S_ISDIR(inode->mode) && !upcall_view(upcall) &&
                                       caller_is_naming(upcall->request.who.pid) == CALLER_YES);
    if (renaming != CALLER_YES && (!may_need_one || moves_is_restarted(upcall)))
        return false;

    const struct target twin = {
        .tree = upcall->target.tree, .ino = upcall->request.answer.inode.ino, .twin = true};
    struct fuse_entry_param entry;
    if (!reply_fill_entry(upcall, &twin, &upcall->request.answer.inode, &entry)) {
        (void)fuse_reply_err(upcall->req, ENOMEM);
        return true;
    }
    entry.entry_timeout = 0;
    if (renaming != CALLER_YES)
        entry.attr_timeout = 0;
    if (fuse_reply_entry(upcall->req, &entry) < 0)
        nodes_forget(&upcall->server->cache.nodes, entry.ino, 1);
    return true;
}

/* The call may hold the very directory that the stale name is in, as link(2) does. */
static bool is_worth_waiting(const struct upcall *upcall, uint64_t waited_ns)
{
    const struct inval_queue *invals = upcall_invals(upcall);
    return inval_has_old_name(invals, upcall->target.ino) && waited_ns < WAIT_NS_MAX &&
           (waited_ns < LOOK_AGAIN_NS || !invals->running || !job_is_blocked(invals->running));
}

int twin_refuse(struct upcall *upcall)
{
    const int rc = moves_refuse_twin(upcall);
    if (rc < 0)
        return rc;
    const uint64_t now_ns = cache_now_ns(&upcall->server->cache);
    if (is_worth_waiting(upcall, now_ns - upcall->request.arrived_ns)) {
        (void)wait_until(upcall_waits(upcall), now_ns + LOOK_AGAIN_NS);
        return upcall_await_invals(upcall, upcall_invals(upcall));
    }
    moves_note_restart(upcall);
    return -E_LOOK_UP_AGAIN;
}
