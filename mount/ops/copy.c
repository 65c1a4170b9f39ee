/* copy_file_range. After EXDEV the kernel copies through its own pages instead. */
#include "mount/ops/ops.h"

#include "mount/ops/setid.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/syscall.h>

enum {
    TARGET_DESCRIPTOR = 2 /* the argument that has it */
};

static int copy(struct upcall *upcall, const struct fs_call *call)
{
    const int rc = setid_load_for_change(upcall, call);
    return rc < 0 ? rc : fs_perform_on_inode(call, &upcall->request.op, &upcall->request.answer);
}

/* The request does not say whether the target was opened with O_SYNC, and no fsync follows it. So
 * a copy that may have to be durable is left to the kernel's writes. */
static int check_not_synchronous(const struct upcall *upcall)
{
    struct system_call call;
    const int rc = upcall_system_call(upcall, &call);
    if (rc < 0 || call.number != SYS_copy_file_range)
        return rc == -E_WAIT ? rc : -EXDEV;
    const int flags =
        caller_descriptor_flags(upcall->request.who.pid, (int)call.arguments[TARGET_DESCRIPTOR]);
    return flags < 0 || (flags & O_DSYNC) ? -EXDEV : 0;
}

/* Where a commit has changed the target's size, only a write puts the kernel's pages right. */
static int attempt(struct upcall *upcall)
{
    struct cache *cache = &upcall->server->cache;
    const struct fs_op *op = &upcall->request.op;
    int rc = nodes_sizes(&cache->nodes, upcall->node) ? -EXDEV : upcall_resolve_other(upcall);
    if (rc == 0 && !upcall->target.tree)
        rc = check_not_synchronous(upcall);
    if (rc == 0)
        rc = upcall_run(upcall, copy);
    if (rc == 0 && !upcall->target.tree && upcall->request.answer.count > 0)
        (void)mapped_renew(&cache->mapped, op->ino, op->offset, upcall->request.answer.count);
    return rc;
}

static void reply(struct upcall *upcall)
{
    (void)fuse_reply_write(upcall->req, (size_t)upcall->request.answer.count);
}

static void on_copy(fuse_req_t req, fuse_ino_t from, off_t from_offset,
                    struct fuse_file_info *from_file, fuse_ino_t to, off_t offset,
                    struct fuse_file_info *file, size_t length, int flags)
{
    (void)from_file;
    (void)file;
    (void)flags;
    static const struct upcall_type type = {.attempt = attempt, .reply = reply};
    const struct fs_op op = {FS_COPY, .offset = (uint64_t)offset,
                             .other_offset = (uint64_t)from_offset, .length = length};
    upcall_serve(req, &type, &(struct upcall){.request.op = op, .node = to, .other_node = from});
}

void ops_add_copy(struct fuse_lowlevel_ops *ops)
{
    ops->copy_file_range = on_copy;
}
