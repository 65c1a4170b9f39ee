/* Requests about attributes: an inode's, its extended ones, and the store's. */
#include "mount/hidden.h"

#include "fs/file.h"
#include "fs/stream.h"
#include "fs/xattr.h"
#include "mount/placement.h"
#include "mount/setid.h"
#include "mount/unwritten.h"

#include <errno.h>

enum {
    BYTES_PER_FILE = 256 /* about what an empty file takes */
};

static int load(struct request *request, const struct fs_call *call)
{
    return inode_load(call, request->target.ino, &request->inode);
}

/* Reading an empty file sends no READ, but asks for its size through the open file. A run that does
 * so to its own log has read the log. */
static int load_and_note_read(struct request *request, const struct fs_call *call)
{
    const struct view *view = request->target.view;
    const int rc = load(request, call);
    if (rc < 0 || !request->through_file || !view ||
        !run_has_output(view->run, request->target.ino))
        return rc;
    const struct item *first;
    return txn_peek(call->txn, stream_of_data(call, &request->inode).base, &first);
}

/* tar --sparse takes a file with no blocks for one hole, and does not read it. */
static int attempt_getattr(struct request *request)
{
    if (request->target.kind != NODE_INODE) {
        request->inode = hidden_inode(&request->target);
        return 0;
    }
    if (request_is_refresh(request->req))
        return request_peek(request, load);
    const int rc = unwritten_is_fetching(request)
                       ? request_await_lane(request, request_lane(request))
                       : request_run(request, load_and_note_read);
    if (rc < 0 || request->apart_ticket != 0 ||
        !unwritten_may_fill(request->server, request->node, &request->inode))
        return rc;
    return unwritten_fetch(request, 0, request->inode.size);
}

static void on_getattr(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file)
{
    static const struct operation operation = {.attempt = attempt_getattr,
                                               .reply = reply_with_attr};
    request_serve(req, &operation, &(struct request){.node = node, .through_file = file != NULL});
}

/* The kernel takes the new size from the answer. A notice that is still on its way may then raise
 * that to the old one. */
static int set_size(struct request *request, const struct fs_call *call)
{
    struct sizes *sizes = nodes_sizes(&request->server->nodes, request->node);
    if (sizes && request_lane(request)->running) {
        sizes_release(sizes);
        sizes_note_lost(sizes, request_lane(request), size_range_of(request->inode.size));
    }
    const int rc = setid_drop_capabilities(request, call);
    setid_clear(request, call, SETID_CONTENT);
    return rc < 0 ? rc : fs_truncate(call, &request->inode, (uint64_t)request->attr.st_size);
}

static int set_attributes(struct request *request, const struct fs_call *call)
{
    const uint32_t valid = request->flags;
    const struct stat *attr = &request->attr;
    struct inode *inode = &request->inode;
    int rc = load(request, call);
    if (rc == 0 && (valid & FUSE_SET_ATTR_SIZE))
        rc = set_size(request, call);
    if (rc < 0)
        return rc;
    if (valid == 0 || (valid & (FUSE_SET_ATTR_UID | FUSE_SET_ATTR_GID)))
        setid_clear(request, call, valid == 0 ? SETID_EMPTY : SETID_OWNER);
    if (valid & FUSE_SET_ATTR_MODE)
        inode->mode = (inode->mode & S_IFMT) | (attr->st_mode & 07777);
    if (valid & FUSE_SET_ATTR_UID)
        inode->uid = attr->st_uid;
    if (valid & FUSE_SET_ATTR_GID)
        inode->gid = attr->st_gid;
    if (valid & FUSE_SET_ATTR_ATIME)
        inode->atime = valid & FUSE_SET_ATTR_ATIME_NOW ? call->now : attr->st_atim;
    if (valid & FUSE_SET_ATTR_MTIME)
        inode->mtime = valid & FUSE_SET_ATTR_MTIME_NOW ? call->now : attr->st_mtim;
    inode->ctime = call->now;
    return inode_save(call, inode);
}

static int attempt_refresh(struct request *request)
{
    return request_peek(request, load);
}

static void on_setattr(fuse_req_t req, fuse_ino_t node, struct stat *attr, int valid,
                       struct fuse_file_info *file)
{
    (void)file;
    static const struct operation operation = {.body = set_attributes, .reply = reply_with_attr};
    static const struct operation refresh = {.attempt = attempt_refresh, .reply = reply_with_attr};
    request_serve(req, request_is_refresh(req) ? &refresh : &operation,
                  &(struct request){.node = node, .attr = *attr, .flags = (uint32_t)valid});
}

static int read_xattrs(struct request *request, const struct fs_call *call)
{
    request->out.size = 0;
    int rc = load(request, call);
    if (rc == 0 && request->name)
        rc = fs_get_xattr(call, &request->inode, request->name, &request->out);
    else if (rc == 0)
        rc = fs_list_xattrs(call, &request->inode, request->uid == 0, &request->out);
    return rc == 0 && request->size > 0 && request->out.size > request->size ? -ERANGE : rc;
}

static int attempt_read_xattrs(struct request *request)
{
    if (request->name && strcmp(request->name, "security.capability") == 0)
        placement_note_start(request);
    if (request->target.kind == NODE_INODE)
        return request_run(request, read_xattrs);
    return request->name ? -ENODATA : 0;
}

static void reply_xattrs(struct request *request)
{
    if (request->size == 0)
        (void)fuse_reply_xattr(request->req, request->out.size);
    else
        reply_with_bytes(request);
}

static void on_getxattr(fuse_req_t req, fuse_ino_t node, const char *name, size_t size)
{
    static const struct operation operation = {.attempt = attempt_read_xattrs,
                                               .reply = reply_xattrs};
    if (request_is_refresh(req)) /* or its chown would remove the file's capabilities */
        (void)fuse_reply_err(req, ENODATA);
    else
        request_serve(req, &operation, &(struct request){.node = node, .name = name, .size = size});
}

static void on_listxattr(fuse_req_t req, fuse_ino_t node, size_t size)
{
    on_getxattr(req, node, NULL, size);
}

static int change_xattr(struct request *request, const struct fs_call *call)
{
    const int rc = load(request, call);
    if (rc < 0)
        return rc;
    if (!request->data)
        return fs_remove_xattr(call, &request->inode, request->name);
    return fs_set_xattr(call, &request->inode, request->name, request->data, request->size,
                        request->flags);
}

static void on_setxattr(fuse_req_t req, fuse_ino_t node, const char *name, const char *value,
                        size_t size, int flags)
{
    static const struct operation operation = {.body = change_xattr};
    request_serve(
        req, &operation,
        &(struct request){
            .node = node, .name = name, .data = value, .size = size, .flags = (uint32_t)flags});
}

static void on_removexattr(fuse_req_t req, fuse_ino_t node, const char *name)
{
    on_setxattr(req, node, name, NULL, 0, 0);
}

/* What was deleted just before should show as free. */
static int attempt_statfs(struct request *request)
{
    return request->server->fs.engine.reclaiming ? wait_for(request_waits(request), WAIT_REAPER, 0)
                                                 : 0;
}

static void reply_statfs(struct request *request)
{
    const struct engine *engine = &request->server->fs.engine;
    const uint64_t capacity = ckpt_capacity_blocks(&engine->ckpt);
    const uint64_t available = min_u64(ckpt_available_blocks(&engine->ckpt), capacity);
    const uint64_t used = ckpt_used_blocks(&engine->ckpt);
    const uint64_t blocks = max_u64(ckpt_usable_blocks(&engine->ckpt), used + available);
    const uint64_t files = available * (BLOCK_BYTES / BYTES_PER_FILE);
    const struct statvfs stat = {
        .f_bsize = BLOCK_BYTES,
        .f_frsize = BLOCK_BYTES,
        .f_blocks = blocks,
        .f_bfree = blocks - used,
        .f_bavail = available,
        .f_files = engine->wal.totals.objects + files,
        .f_ffree = files,
        .f_favail = files,
        .f_namemax = DIR_NAME_BYTES_MAX,
    };
    (void)fuse_reply_statfs(request->req, &stat);
}

static void on_statfs(fuse_req_t req, fuse_ino_t node)
{
    static const struct operation operation = {.attempt = attempt_statfs, .reply = reply_statfs};
    request_serve(req, &operation, &(struct request){.node = node});
}

void ops_add_attributes(struct fuse_lowlevel_ops *ops)
{
    ops->getattr = on_getattr;
    ops->setattr = on_setattr;
    ops->getxattr = on_getxattr;
    ops->listxattr = on_listxattr;
    ops->setxattr = on_setxattr;
    ops->removexattr = on_removexattr;
    ops->statfs = on_statfs;
}
