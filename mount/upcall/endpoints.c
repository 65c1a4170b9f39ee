#include "mount/upcall/endpoints.h"

#include "mount/upcall/transact.h"

#include <errno.h>
#include <sys/syscall.h>

static bool opens_for_use(const struct system_call *call)
{
#ifdef SYS_open
    if (call->number == SYS_open)
        return !(call->arguments[1] & O_PATH);
    if (call->number == SYS_creat)
        return true;
#endif
    /* The flags of openat2 are in the caller's memory. */
    return call->number == SYS_openat2 ||
           (call->number == SYS_openat && !(call->arguments[2] & O_PATH));
}

static bool reaches_other_end(const struct inode *inode, const struct system_call *call)
{
    if (S_ISFIFO(inode->mode))
        return opens_for_use(call);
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
    return rc == -E_NO_INODE ? 0 : rc;
}
