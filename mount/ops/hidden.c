#include "mount/ops/hidden.h"

#include "lapsefs_ioctl.h"
#include "mount/cache/relink.h"
#include "mount/upcall/reply.h"
#include "mount/upcall/transact.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

bool hidden_claims(fuse_req_t req, uint64_t node, const char *name)
{
    const struct server *server = fuse_req_userdata(req);
    struct target target;
    return strcmp(name, LAPSEFS_HIDDEN_NAME) == 0 ||
           (nodes_resolve(&server->cache.nodes, node, &target) && target.kind != NODE_INODE);
}

struct inode hidden_inode(const struct target *target)
{
    static const uint32_t modes[] = {[NODE_HIDDEN] = S_IFDIR | 0511,
                                     [NODE_USER] = S_IFDIR | 0700,
                                     [NODE_WRITER] = S_IFREG | 0600,
                                     [NODE_STAND_IN] = S_IFREG,
                                     [NODE_STAND_IN_DIR] = S_IFDIR};
    return (struct inode){
        .ino = UINT32_MAX - (uint64_t)target->kind,
        .mode = modes[target->kind],
        .uid = target->kind == NODE_HIDDEN ? geteuid() : target->uid,
        .gid = getegid(),
        .links = 1,
    };
}

/* Only the one spelling, since the kernel allows a directory only one name. */
static bool parse_number(const char *name, uint64_t *number)
{
    char text[VIEW_NAME_BYTES];
    *number = strtoull(name, NULL, 10);
    return name_equal(view_name(*number, text), name_of(name));
}

/* This is not noted as a read, so that beginning never waits for a lock. It is watched instead,
 * because the kernel goes on granting access by the mode and owner that it is told now. */
static int load_root(struct upcall *upcall, const struct fs_call *call)
{
    txn_watch(call->txn, inode_key(upcall->target.ino));
    return inode_load(call, upcall->target.ino, &upcall->request.answer.inode);
}

static int enter_view(struct upcall *upcall, uint64_t id)
{
    struct view *view = view_find(&upcall->server->views, id);
    const struct target user = upcall->target;
    if (!view || user.tree != tree_of(view->parent) || view->uid != user.uid ||
        view->root != user.ino ||
        (upcall->request.who.uid != view->uid && upcall->request.who.uid != 0))
        return -ENOENT;
    upcall->target = (struct target){.tree = &view->tree, .ino = view->root};
    return upcall_peek(upcall, load_root);
}

static int reach_node(struct upcall *upcall, const char *number)
{
    const struct nodes *nodes = &upcall->server->cache.nodes;
    uint64_t node;
    if (!upcall_is_refresh(upcall->req) || !parse_number(number, &node) ||
        !nodes_resolve(nodes, node, &upcall->target))
        return -ENOENT;
    const int rc = upcall_peek(upcall, upcall_load);
    if (rc < 0 || S_ISDIR(upcall->request.answer.inode.mode))
        return rc < 0 ? rc : -EISDIR;
    /* The name would keep the file alive. */
    struct inval_queue *invals = upcall_invals(upcall);
    if (invals->running)
        return inval_drop_name_too(invals, upcall->node, name_of(upcall->request.op.name));
    const int queued = inval_drop_name(invals, upcall->node, name_of(upcall->request.op.name));
    inval_flush(&upcall->server->cache, invals);
    return queued;
}

/* Below the daemon's own UID nobody else can reach it, even from the kernel's cache. */
static int park_directory(struct upcall *upcall, const char *number)
{
    const struct view_tree *tree = upcall->target.tree;
    uint64_t node;
    if (!upcall_is_refresh(upcall->req) || upcall->target.uid != upcall->server->uid ||
        !parse_number(number, &node))
        return -ENOENT;
    upcall->target = (struct target){.ino = node};
    if (tree && (!nodes_resolve(&upcall->server->cache.nodes, node, &upcall->target) ||
                 upcall->target.tree != tree || upcall->target.kind != NODE_INODE))
        return -ENOENT;
    const int rc = upcall_peek(upcall, upcall_load);
    if (rc == -E_NO_INODE || (rc == 0 && (!S_ISDIR(upcall->request.answer.inode.mode) ||
                                          upcall->request.answer.inode.links == 0)))
        return -ENOENT;
    struct relink *relink =
        relink_under_way(upcall->server->cache.invals.running, upcall->request.who.pid);
    if (rc == 0 && relink && atomic_load(&relink->stage) == RELINK_LEAVING)
        return -ENOENT;
    if (rc == 0 && relink && atomic_load(&relink->stage) == RELINK_WAITING)
        atomic_store(&relink->stage, RELINK_PARKING);
    return rc;
}

static int attempt_lookup(struct upcall *upcall)
{
    struct target *target = &upcall->target;
    const size_t prefix = strlen(OWN_MOUNT_NAME_PREFIX);
    const bool names_node = strncmp(upcall->request.op.name, OWN_MOUNT_NAME_PREFIX, prefix) == 0;
    if (names_node && target->kind == NODE_HIDDEN)
        return reach_node(upcall, upcall->request.op.name + prefix);
    if (names_node && target->kind == NODE_USER)
        return park_directory(upcall, upcall->request.op.name + prefix);
    uint64_t number = 0;
    if (target->kind != NODE_INODE && !parse_number(upcall->request.op.name, &number))
        return -ENOENT;
    if (target->kind == NODE_USER)
        return enter_view(upcall, number);
    if (number >= UINT32_MAX)
        return -ENOENT;
    target->kind = target->kind == NODE_INODE ? NODE_HIDDEN : NODE_USER;
    target->uid = (uint32_t)number;
    upcall->request.answer.inode = hidden_inode(target);
    return 0;
}

static void reply_lookup(struct upcall *upcall)
{
    reply_entry(upcall, &upcall->target, upcall->target.kind == NODE_INODE ? 0 : CACHE_SECONDS,
                NULL);
}

const struct upcall_type hidden_lookup = {.attempt = attempt_lookup, .reply = reply_lookup};

static int attempt_create(struct upcall *upcall)
{
    if (upcall->target.kind != NODE_USER ||
        strcmp(upcall->request.op.name, LAPSEFS_WRITER_NAME) != 0 ||
        (upcall->file.flags & O_ACCMODE) == O_RDONLY)
        return -EPERM;
    upcall->target.kind = NODE_WRITER;
    upcall->request.answer.inode = hidden_inode(&upcall->target);
    return 0;
}

static void reply_create(struct upcall *upcall)
{
    struct fuse_file_info file = {.fh = HIDDEN_WRITER_HANDLE};
    if (!(upcall->request.op.mode & LAPSEFS_WRITER_NO_UMASK))
        file.fh |= HIDDEN_WRITER_HAS_UMASK | (fuse_req_ctx(upcall->req)->umask & ACCESSPERMS);
    reply_entry(upcall, &upcall->target, 0, &file);
}

const struct upcall_type hidden_create = {.attempt = attempt_create, .reply = reply_create};
