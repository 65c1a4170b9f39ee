#include "mount/setid.h"

#include "fs/access.h"
#include "fs/xattr.h"

#include <errno.h>

bool setid_clear(struct request *request, const struct fs_call *call, enum setid_cause cause)
{
    struct inode *inode = &request->inode;
    const uint32_t before = inode->mode;
    if (!(before & (S_ISUID | S_ISGID)) || S_ISDIR(before) || request->file.writepage)
        return false;

    if (cause == SETID_CONTENT && request->fsetid == CHANNEL_FSETID_HELD)
        return false;

    struct caller caller;
    caller_init(&caller, request->pid, request->uid);
    struct fs_call checked = *call;
    checked.identity = &caller.identity;
    if (cause == SETID_CONTENT && request->fsetid == CHANNEL_FSETID_UNSAID)
        inode->mode = access_mode_after_write(&checked, inode);
    else if (cause != SETID_EMPTY || request->uid == inode->uid ||
             access_check(&checked, inode, ACCESS_WRITE) == 0)
        inode->mode = access_mode_after_chown(&checked, inode);
    caller_destroy(&caller);
    return inode->mode != before;
}

int setid_drop_capabilities(struct request *request, const struct fs_call *call)
{
    if (request->inode.xattr_bytes == 0 || request->file.writepage)
        return 0;
    const int rc = fs_remove_xattr(call, &request->inode, "security.capability");
    return rc == -ENODATA ? 0 : rc;
}
