/* Requests about extended attributes, among which the kernel counts access control lists. */
#include "mount/ops/ops.h"

#include "fs/xattr.h"
#include "mount/caller/word_size.h"

#include <errno.h>
#include <sys/syscall.h>

enum {
    REMOVEXATTRAT = 466 /* the system call, from Linux 6.13 */
};

static bool is_acl(const char *name)
{
    return name && xattr_acl_flag(name) != 0;
}

static int read_xattrs(struct upcall *upcall, const struct fs_call *call)
{
    const struct request *request = &upcall->request;
    const int rc = upcall_perform(upcall, call);
    const bool fits = request->op.size == 0 || request->answer.bytes.size <= request->op.size;
    return rc == 0 && !fits ? -ERANGE : rc;
}

/* The kernel keeps a list, or the lack of one, until the inode's attributes are dropped. */
static int read_acl(struct upcall *upcall, const struct fs_call *call)
{
    const int rc = upcall_load(upcall, call);
    nodes_mark(&upcall->server->cache.nodes, upcall->node, NODE_HAS_ATTRS, 0);
    if (rc < 0 || !(upcall->request.answer.inode.flags & xattr_acl_flag(upcall->request.op.name)))
        return rc < 0 ? rc : -ENODATA;
    return read_xattrs(upcall, call);
}

static int attempt_read(struct upcall *upcall)
{
    const char *name = upcall->request.op.name;
    if (upcall->target.kind != NODE_INODE)
        return name ? -ENODATA : 0;
    if (!is_acl(name))
        return upcall_run(upcall, read_xattrs);
    return (upcall_is_refresh(upcall->req) ? upcall_peek : upcall_run)(upcall, read_acl);
}

static void reply_xattrs(struct upcall *upcall)
{
    if (upcall->request.op.size == 0)
        (void)fuse_reply_xattr(upcall->req, upcall->request.answer.bytes.size);
    else
        reply_with_bytes(upcall);
}

static void on_getxattr(fuse_req_t req, fuse_ino_t node, const char *name, size_t size)
{
    static const struct upcall_type type = {.attempt = attempt_read, .reply = reply_xattrs};
    const struct fs_op op = {name ? FS_GET_XATTR : FS_LIST_XATTRS, .name = name, .size = size};
    /* A refresh's chown would remove the file's capabilities if it saw them. */
    if (upcall_is_refresh(req) && !is_acl(name))
        (void)fuse_reply_err(req, ENODATA);
    else
        upcall_serve(req, &type, &(struct upcall){.request.op = op, .node = node});
}

static void on_listxattr(fuse_req_t req, fuse_ino_t node, size_t size)
{
    on_getxattr(req, node, NULL, size);
}

/* Setting a list can clear the set-group-id bit, which depends on the caller's groups. */
static int change_as_caller(struct upcall *upcall, const struct fs_call *unchecked)
{
    struct caller caller;
    caller_init(&caller, upcall->request.who.pid, upcall->request.who.uid);
    struct fs_call call = *unchecked;
    call.identity = &caller.identity;
    const int rc = upcall_perform(upcall, &call);
    caller_destroy(&caller);
    return rc;
}

static bool is_removexattr(int64_t number)
{
    return number == SYS_removexattr || number == SYS_lremovexattr || number == SYS_fremovexattr ||
           number == REMOVEXATTRAT;
}

/* The kernel also asks for this before a write, which an append-only file takes, and before a chown
 * or a truncation, which it does not. There it is left to the call itself: see setid.h. */
static int remove_capabilities(struct upcall *upcall, const struct fs_call *call)
{
    struct inode *inode = &upcall->request.answer.inode;
    int rc = upcall_load(upcall, call);
    if (rc < 0 || (inode->flags & INODE_PROTECTED) != INODE_APPEND_ONLY || !S_ISREG(inode->mode))
        return rc < 0 ? rc : upcall_perform(upcall, call);
    struct system_call system_call;
    rc = upcall_system_call(upcall, &system_call);
    if (rc == -E_WAIT)
        return rc;
    if (rc < 0 || caller_is_32_bit(upcall->request.who.pid) != CALLER_NO)
        return fs_remove_xattr(call, inode, upcall->request.op.name);
    return is_removexattr(system_call.number) ? -EPERM : 0;
}

static void on_setxattr(fuse_req_t req, fuse_ino_t node, const char *name, const char *value,
                        size_t size, int flags)
{
    static const struct upcall_type type = {.body = change_as_caller};
    static const struct upcall_type drop = {.body = remove_capabilities};
    const bool drops = !value && strcmp(name, "security.capability") == 0;
    const struct fs_op op = {value ? FS_SET_XATTR : FS_REMOVE_XATTR, .flags = (uint32_t)flags,
                             .name = name, .data = value, .size = size};
    upcall_serve(req, drops ? &drop : &type, &(struct upcall){.request.op = op, .node = node});
}

static void on_removexattr(fuse_req_t req, fuse_ino_t node, const char *name)
{
    on_setxattr(req, node, name, NULL, 0, 0);
}

void ops_add_xattrs(struct fuse_lowlevel_ops *ops)
{
    ops->getxattr = on_getxattr;
    ops->listxattr = on_listxattr;
    ops->setxattr = on_setxattr;
    ops->removexattr = on_removexattr;
}
