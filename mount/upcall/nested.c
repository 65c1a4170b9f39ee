#include "mount/upcall/nested.h"

#include "mount/upcall/in_use.h"
#include "mount/upcall/times.h"
#include "mount/upcall/transact.h"

#include <errno.h>

static int accept_changes(void *context)
{
    struct upcall *upcall = context;
    struct view *view = upcall->held;
    const int rc = trail_adopt(&view->parent->trail, &view->trail, true);
    return rc < 0 ? rc : upcall_announce_step(upcall, view->parent, &upcall->tree_ticket);
}

int nested_commit(struct upcall *upcall)
{
    struct view *view = upcall->held;
    struct view *parent = view->parent;
    assert(view->open && parent && parent->open);
    int rc = in_use_check_commit(upcall, view->txn);
    /* An owner that takes its command's locks has taken them in the parent's view. */
    if (rc == 0 && view->locks.by_owner)
        rc = view_locks_note_use(&parent->locks, 0, upcall->request.who.pid);
    const struct fs_parent into = {&parent->stamps, accept_changes, upcall};
    if (rc == 0)
        rc = gate_enter(&upcall->server->cache, &parent->tree.invals, view->txn, upcall->request.id,
                        &upcall->gate);
    if (rc == 0)
        rc = times_commit_into(upcall, &into);
    if (rc == 0)
        gate_note_installed(&upcall->gate);
    return rc;
}
