/* Requests about a file's bytes.
 *
 * Opening and closing a file send no request: that is what makes them as quick as on a local file
 * system. A file is in use for as long as the kernel remembers its node.
 */
#include "mount/request.h"

#include "fs/file.h"
#include "mount/setid.h"

#include <errno.h>
#include <unistd.h>

enum {
    EXACT_BLOCKS = 64
};

#define STREAM_WRITE_BYTES (64 * KIB)
#define STREAM_HEAD_BYTES (64 * MIB)
#define STREAM_STEP_BYTES (8 * MIB)

static void on_open(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file)
{
    (void)node;
    (void)file;
    (void)fuse_reply_err(req, ENOSYS);
}

static int read_bytes(struct request *request, const struct fs_call *call)
{
    uint64_t length = request->size;
    call->txn->for_update = (request->file.flags & O_ACCMODE) == O_RDWR;
    int rc = inode_load(call, request->target.ino, &request->inode);
    if (rc == 0)
        rc = buffer_reserve(&request->out, request->size + 1);
    if (rc == 0)
        rc = fs_read(call, &request->inode, request->offset, request->out.bytes, &length);
    if (rc == 0)
        request->out.size = (size_t)length;
    return rc;
}

/* Blocks that the kernel reads ahead would count as read by the transaction, and make it conflict
 * over data that it never saw. When reading ahead fails, the kernel asks for just the page that it
 * needs. A reader that has gone through many blocks in a row is given the next ones in bulk. */
static int read_pages(struct request *request, const struct fs_call *call)
{
    if (!(call->txn->flags & (TXN_INSTANT | TXN_READ_ONLY)) && !(request->file.flags & O_DIRECT) &&
        request->size > (size_t)sysconf(_SC_PAGESIZE)) {
        const int rc = inode_load(call, request->target.ino, &request->inode);
        if (rc < 0 || !fs_is_reading_on(call, &request->inode, request->offset, EXACT_BLOCKS))
            return rc < 0 ? rc : -EAGAIN;
    }
    nodes_mark(&request->server->nodes, request->node, NODE_HAS_PAGES, 0);
    if (!request->target.view && !(request->file.flags & O_DIRECT))
        mapped_forget(&request->server->mapped, request->target.ino, request->offset,
                      request->size);
    return read_bytes(request, call);
}

static void on_read(fuse_req_t req, fuse_ino_t node, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    static const struct operation operation = {
        .body = read_pages, .reply = reply_with_bytes, .in_background = true};
    request_serve(
        req, &operation,
        &(struct request){.node = node, .size = size, .offset = (uint64_t)offset, .file = *file});
}

static void reply_readlink(struct request *request)
{
    request->out.bytes[request->out.size] = '\0';
    (void)fuse_reply_readlink(request->req, (const char *)request->out.bytes);
}

static void on_readlink(fuse_req_t req, fuse_ino_t node)
{
    static const struct operation operation = {.body = read_bytes, .reply = reply_readlink};
    request_serve(req, &operation,
                  &(struct request){.node = node, .size = TREE_LINK_TARGET_BYTES_MAX});
}

/* The kernel has nearly always had any set-id bits cleared by now, and so knows the mode. */
int load_for_change(struct request *request, const struct fs_call *call)
{
    const int rc = inode_load(call, request->target.ino, &request->inode);
    if (rc < 0 || !setid_clear(request, call, SETID_CONTENT))
        return rc;
    const struct inode_notice notice = {.node = request->node, .offset = -1};
    (void)lane_drop_inode(request->server, request_lane(request), notice);
    lane_flush(request->server, request_lane(request));
    return 0;
}

/* The kernel's idea of the size may be from before a commit. So an append goes to the true end, and
 * a mapped page is written back only as far as the file reaches. */
static int write_bytes(struct request *request, const struct fs_call *call)
{
    struct inode *inode = &request->inode;
    const int rc = load_for_change(request, call);
    if (rc < 0)
        return rc;
    uint64_t offset = request->offset;
    uint64_t length = request->size;
    if (request->file.writepage)
        length = min_u64(length, excess_u64(inode->size, offset));
    else if (request->file.flags & O_APPEND)
        offset = inode->size;
    request->length = offset;
    if (request->file.writepage && !request->target.view)
        return mapped_write(&request->server->mapped, call, inode, offset, request->data, length);
    return fs_write(call, inode, offset, request->data, length);
}

/* The kernel keeps a copy of all that is written, so a large file would take its size twice. Behind
 * a writer that appends in large calls, that copy is freed a step at a time. The head stays, so
 * that most files are never affected, and so does the last step, for a reader that follows the
 * writer. */
static void free_pages_behind(const struct request *request)
{
    const uint64_t end = request->offset + request->size;
    const uint64_t step = end - end % STREAM_STEP_BYTES;
    if (request->size < STREAM_WRITE_BYTES || end != request->inode.size ||
        step <= request->offset || step < STREAM_HEAD_BYTES + 2 * STREAM_STEP_BYTES)
        return;
    coherence_free_pages(request->server, request->node, step - 2 * STREAM_STEP_BYTES,
                         STREAM_STEP_BYTES);
}

static int attempt_write(struct request *request)
{
    struct server *server = request->server;
    struct view *view = request->target.view;
    /* In a view every file with pages costs the commit an invalidation, and a write leaves a page
     * readable only if it fills it. */
    if (!view || request->size >= BLOCK_BYTES)
        nodes_mark(&server->nodes, request->node, NODE_HAS_PAGES, 0);
    const int rc = request_run(request, write_bytes);
    if (rc < 0) {
        /* Nobody sees a failed write-back, so the commit must not succeed without it. */
        if (view && view->open && request->file.writepage && rc != -EINPROGRESS && rc != -EROFS)
            txn_doom(&view->txn, rc);
        return rc;
    }
    if (request->length != request->offset && request->size > 0) {
        /* The kernel cached it in the wrong place. The writer holds the page until we reply. */
        struct lane *lane = request_lane(request);
        const uint8_t last_byte = ((const uint8_t *)request->data)[request->size - 1];
        (void)lane_drop_inode(server, lane,
                              (struct inode_notice){.node = request->node,
                                                    .size = request->inode.size,
                                                    .last_byte = last_byte});
        lane_flush(server, lane);
    }
    if (!view && (request->file.writepage || !(request->file.flags & O_DIRECT)))
        mapped_follow(&server->mapped, request->target.ino, request->offset, request->data,
                      request->size);
    if (!view && !request->file.writepage)
        free_pages_behind(request);
    if (!view && (request->file.flags & O_DSYNC)) /* a direct write gets no fsync after it */
        request->needs_seq = server->fs.engine.own_seq;
    return 0;
}

static void reply_write(struct request *request)
{
    (void)fuse_reply_write(request->req, request->size);
}

static void on_write(fuse_req_t req, fuse_ino_t node, const char *bytes, size_t size, off_t offset,
                     struct fuse_file_info *file)
{
    static const struct operation operation = {.attempt = attempt_write, .reply = reply_write};
    request_serve(
        req, &operation,
        &(struct request){
            .node = node, .data = bytes, .size = size, .offset = (uint64_t)offset, .file = *file});
}

/* In a view there is nothing to do: durability comes with the commit. */
static int attempt_fsync(struct request *request)
{
    const struct view *view = request->target.view;
    if (view)
        return view->open ? view->txn.doom : -ESTALE;
    struct nodes *nodes = &request->server->nodes;
    const bool lost = nodes_flags(nodes, request->node) & NODE_LOST_CHANGES;
    /* Files have no handles to tell callers apart by, so all are told while it is a replica. */
    if (!request->server->fs.engine.is_replica)
        nodes_mark(nodes, request->node, 0, NODE_LOST_CHANGES);
    request->needs_seq = request->server->fs.engine.own_seq;
    return lost ? -EIO : 0;
}

static void on_fsync(fuse_req_t req, fuse_ino_t node, int data_only, struct fuse_file_info *file)
{
    (void)data_only;
    (void)file;
    static const struct operation operation = {.attempt = attempt_fsync};
    request_serve(req, &operation, &(struct request){.node = node});
}

static int seek(struct request *request, const struct fs_call *call)
{
    const int rc = inode_load(call, request->target.ino, &request->inode);
    return rc < 0 ? rc
                  : fs_seek(call, &request->inode, request->flags == SEEK_HOLE, &request->offset);
}

static void reply_seek(struct request *request)
{
    (void)fuse_reply_lseek(request->req, (off_t)request->offset);
}

static void on_lseek(fuse_req_t req, fuse_ino_t node, off_t offset, int whence,
                     struct fuse_file_info *file)
{
    (void)file;
    static const struct operation operation = {.body = seek, .reply = reply_seek};
    request_serve(
        req, &operation,
        &(struct request){.node = node, .offset = (uint64_t)offset, .flags = (uint32_t)whence});
}

void ops_add_data(struct fuse_lowlevel_ops *ops)
{
    ops->open = on_open;
    ops->read = on_read;
    ops->readlink = on_readlink;
    ops->write = on_write;
    ops->fsync = on_fsync;
    ops->fsyncdir = on_fsync;
    ops_add_allocate(ops);
    ops->lseek = on_lseek;
}
