#include "mount/hidden.h"

#include "lapsefs_ioctl.h"
#include "mount/own_mount.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

bool hidden_claims(fuse_req_t req, uint64_t node, const char *name)
{
    const struct server *server = fuse_req_userdata(req);
    struct target target;
    return strcmp(name, LAPSEFS_HIDDEN_NAME) == 0 ||
           (nodes_resolve(&server->nodes, node, &target) && target.kind != NODE_INODE);
}

struct inode hidden_inode(const struct target *target)
{
    static const uint32_t modes[] = {[NODE_HIDDEN] = S_IFDIR | 0555,
                                     [NODE_USER] = S_IFDIR | 0700,
                                     [NODE_WRITER] = S_IFREG | 0600};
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
static int load_root(struct request *request, const struct fs_call *call)
{
    txn_watch(call->txn, inode_key(request->target.ino));
    return inode_load(call, request->target.ino, &request->inode);
}

static int enter_view(struct request *request, uint64_t id)
{
    struct view *view = view_find(request->server, id);
    const struct target user = request->target;
    if (!view || user.view || view->uid != user.uid || view->root != user.ino ||
        (request->uid != view->uid && request->uid != 0))
        return -ENOENT;
    request->target = (struct target){.view = view, .ino = view->root};
    return request_peek(request, load_root);
}

static int load(struct request *request, const struct fs_call *call)
{
    return inode_load(call, request->target.ino, &request->inode);
}

static int reach_node(struct request *request, const char *number)
{
    const struct nodes *nodes = &request->server->nodes;
    uint64_t node;
    if (!request_is_refresh(request->req) || !parse_number(number, &node) ||
        !nodes_resolve(nodes, node, &request->target))
        return -ENOENT;
    const int rc = request_peek(request, load);
    if (rc < 0 || S_ISDIR(request->inode.mode))
        return rc < 0 ? rc : -EISDIR;
    /* The name would keep the file alive. */
    struct lane *lane = request_lane(request);
    if (lane->running)
        return lane_drop_name_too(lane, request->node, name_of(request->name));
    const int queued = lane_drop_name(lane, request->node, name_of(request->name));
    lane_flush(request->server, lane);
    return queued;
}

/* Below the daemon's own UID nobody else can reach it, even from the kernel's cache. */
static int park_directory(struct request *request, const char *number)
{
    uint64_t ino;
    if (!request_is_refresh(request->req) || request->target.uid != request->server->uid ||
        !parse_number(number, &ino))
        return -ENOENT;
    request->target = (struct target){.ino = ino};
    const int rc = request_peek(request, load);
    if (rc == -E_NO_INODE ||
        (rc == 0 && (!S_ISDIR(request->inode.mode) || request->inode.links == 0)))
        return -ENOENT;
    return rc;
}

static int attempt_lookup(struct request *request)
{
    struct target *target = &request->target;
    const size_t prefix = strlen(OWN_MOUNT_NAME_PREFIX);
    const bool names_node = strncmp(request->name, OWN_MOUNT_NAME_PREFIX, prefix) == 0;
    if (names_node && target->kind == NODE_HIDDEN)
        return reach_node(request, request->name + prefix);
    if (names_node && target->kind == NODE_USER)
        return park_directory(request, request->name + prefix);
    uint64_t number = 0;
    if (target->kind != NODE_INODE && !parse_number(request->name, &number))
        return -ENOENT;
    if (target->kind == NODE_USER)
        return enter_view(request, number);
    if (number >= UINT32_MAX)
        return -ENOENT;
    target->kind = target->kind == NODE_INODE ? NODE_HIDDEN : NODE_USER;
    target->uid = (uint32_t)number;
    request->inode = hidden_inode(target);
    return 0;
}

static void reply_lookup(struct request *request)
{
    reply_entry(request, &request->target, request->target.kind == NODE_INODE ? 0 : CACHE_SECONDS,
                NULL);
}

const struct operation hidden_lookup = {.attempt = attempt_lookup, .reply = reply_lookup};

static int attempt_create(struct request *request)
{
    if (request->target.kind != NODE_USER || strcmp(request->name, LAPSEFS_WRITER_NAME) != 0 ||
        (request->file.flags & O_ACCMODE) == O_RDONLY)
        return -EPERM;
    request->target.kind = NODE_WRITER;
    request->inode = hidden_inode(&request->target);
    return 0;
}

static void reply_create(struct request *request)
{
    struct fuse_file_info file = {.fh = HIDDEN_WRITER_HANDLE};
    if (!(request->mode & LAPSEFS_WRITER_NO_UMASK))
        file.fh |= HIDDEN_WRITER_HAS_UMASK | (fuse_req_ctx(request->req)->umask & ACCESSPERMS);
    reply_entry(request, &request->target, 0, &file);
}

const struct operation hidden_create = {.attempt = attempt_create, .reply = reply_create};
