#include "mount/ioctl/flags.h"

#include "mount/upcall/transact.h"
#include "mount/upcall/unwritten.h"

#include <errno.h>
#include <linux/fs.h>

enum {
    FLAGS_ARE_SET = 1 /* a phase */
};

static const struct {
    uint32_t flag;
    uint32_t xflag;
} XFLAGS[] = {
    {INODE_IMMUTABLE, FS_XFLAG_IMMUTABLE},
    {INODE_APPEND_ONLY, FS_XFLAG_APPEND},
    {INODE_NO_DUMP, FS_XFLAG_NODUMP},
    {INODE_NO_ATIME, FS_XFLAG_NOATIME},
};

bool flags_is_ioctl(uint32_t number)
{
    return number == FS_IOC_GETFLAGS || number == FS_IOC_SETFLAGS || number == FS_IOC_FSGETXATTR ||
           number == FS_IOC_FSSETXATTR;
}

static int get(struct upcall *upcall, uint32_t number)
{
    struct fs_answer *answer = &upcall->request.answer;
    const int rc = upcall_run(upcall, upcall_load);
    const uint32_t flags = answer->inode.flags & INODE_USER_FLAGS;
    struct fsxattr extended = {.fsx_xflags = 0};
    for (size_t i = 0; i < ARRAY_COUNT(XFLAGS); i++)
        extended.fsx_xflags |= flags & XFLAGS[i].flag ? XFLAGS[i].xflag : 0;
    answer->bytes.size = 0;
    if (rc < 0)
        return rc;
    return number == FS_IOC_GETFLAGS ? buffer_append(&answer->bytes, &flags, sizeof(flags))
                                     : buffer_append(&answer->bytes, &extended, sizeof(extended));
}

static int decode(const struct fs_op *op, uint32_t number, uint32_t *flags)
{
    struct fsxattr extended;
    if (op->size < (number == FS_IOC_SETFLAGS ? sizeof(*flags) : sizeof(extended)))
        return -EINVAL;
    if (number == FS_IOC_SETFLAGS) {
        memcpy(flags, op->data, sizeof(*flags));
        return 0;
    }
    memcpy(&extended, op->data, sizeof(extended));
    *flags = 0;
    for (size_t i = 0; i < ARRAY_COUNT(XFLAGS); i++) {
        *flags |= extended.fsx_xflags & XFLAGS[i].xflag ? XFLAGS[i].flag : 0;
        extended.fsx_xflags &= ~XFLAGS[i].xflag;
    }
    return extended.fsx_xflags || extended.fsx_projid || extended.fsx_extsize ? -EOPNOTSUPP : 0;
}

static int set_flags(struct upcall *upcall, const struct fs_call *call)
{
    struct fs_op op = {FS_SET_FLAGS, .ino = upcall->target.ino};
    const int rc = decode(&upcall->request.op, upcall->request.op.flags, &op.flags);
    return rc < 0 ? rc : fs_perform(call, &op, &upcall->request.answer);
}

/* A store through an older mapping would be refused only at its write-back, and so be lost. ext4
 * lets it through, but here it cannot be told from one through a mapping that is made later. */
static int check_mappings(struct upcall *upcall)
{
    const struct fs_op *op = &upcall->request.op;
    uint32_t flags = 0;
    if (decode(op, op->flags, &flags) < 0 || (flags & INODE_PROTECTED) != INODE_APPEND_ONLY ||
        !(nodes_flags(&upcall->server->cache.nodes, upcall->node) &
          (NODE_WAS_READ | NODE_HAS_PAGES)) ||
        (nodes_flags(&upcall->server->cache.nodes, upcall->node) & NODE_IS_DIRECTORY))
        return 0;
    const struct probe_question question = {PROBE_MAPPED, .ino = upcall->target.ino};
    uint64_t is_mapped = false;
    if (upcall_probe(upcall, question, &is_mapped) == -E_WAIT)
        return -E_WAIT;
    return is_mapped ? -EBUSY : 0;
}

/* What was stored through a mapping is written back first, while the file still takes it. The
 * kernel's attributes are dropped last, which it does not do by itself. */
static int set(struct upcall *upcall)
{
    struct cache *cache = &upcall->server->cache;
    struct inval_queue *invals = upcall_invals(upcall);
    if (unwritten_is_fetching(upcall))
        return upcall_await_invals(upcall, invals);
    if (upcall->phase == FLAGS_ARE_SET)
        return 0;
    int rc = check_mappings(upcall);
    if (rc < 0)
        return rc;
    if (upcall->apart_ticket == 0 && (nodes_flags(&cache->nodes, upcall->node) & NODE_HAS_PAGES))
        return unwritten_fetch(upcall, 0, INT64_MAX);
    rc = upcall_run(upcall, set_flags);
    if (rc < 0)
        return rc;
    upcall->phase = FLAGS_ARE_SET;
    const struct inode_notice notice = {.node = upcall->node, .offset = -1};
    rc = inval_send_apart(cache, invals, &notice, &upcall->apart_ticket);
    return rc < 0 ? rc : upcall_await_invals(upcall, invals);
}

int flags_ioctl(struct upcall *upcall, uint32_t number)
{
    assert(flags_is_ioctl(number));
    if (upcall->target.kind != NODE_INODE)
        return -ENOTTY;
    if (_IOC_DIR(number) & _IOC_READ)
        return get(upcall, number);
    return upcall->server->checks_chattr ? set(upcall) : -EOPNOTSUPP;
}
