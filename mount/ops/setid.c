#include "mount/ops/setid.h"

#include "fs/access.h"
#include "fs/xattr.h"

#include <errno.h>

bool setid_clear(struct upcall *upcall, const struct fs_call *call, enum setid_cause cause)
{
    struct inode *inode = &upcall->request.answer.inode;
    const uint32_t before = inode->mode;
    if (!(before & (S_ISUID | S_ISGID)) || S_ISDIR(before) || upcall->file.writepage)
        return false;

    if (cause == SETID_CONTENT && upcall->fsetid == FSETID_HELD)
        return false;

    struct caller caller;
    caller_init(&caller, upcall->request.who.pid, upcall->request.who.uid);
    struct fs_call checked = *call;
    checked.identity = &caller.identity;
    if (cause == SETID_CONTENT && upcall->fsetid == FSETID_UNSAID)
        inode->mode = access_mode_after_write(&checked, inode);
    else if (cause != SETID_EMPTY || upcall->request.who.uid == inode->uid ||
             access_check(&checked, inode, ACCESS_WRITE) != -EACCES)
        inode->mode = access_mode_after_chown(&checked, inode);
    caller_destroy(&caller);
    return inode->mode != before;
}

int setid_drop_capabilities(struct upcall *upcall, const struct fs_call *call)
{
    if (upcall->request.answer.inode.xattr_bytes == 0 || upcall->file.writepage)
        return 0;
    const int rc = fs_remove_xattr(call, &upcall->request.answer.inode, "security.capability");
    return rc == -ENODATA ? 0 : rc;
}

/* The kernel has nearly always had any set-id bits cleared by now, and so knows the mode. */
int setid_load_for_change(struct upcall *upcall, const struct fs_call *call)
{
    int rc = inode_load(call, upcall->target.ino, &upcall->request.answer.inode);
    if (rc == 0)
        rc = setid_drop_capabilities(upcall, call);
    if (rc < 0 || !setid_clear(upcall, call, SETID_CONTENT))
        return rc;
    const struct inode_notice notice = {.node = upcall->node, .offset = -1};
    (void)inval_drop_inode(&upcall->server->cache, upcall_invals(upcall), notice);
    inval_flush(&upcall->server->cache, upcall_invals(upcall));
    return 0;
}
