/* Requests about a file's bytes.
 *
 * Opening and closing a file send no request: that is what makes them as quick as on a local file
 * system. A file is in use for as long as the kernel remembers its node.
 */
#include "mount/request.h"

#include "fs/file.h"
#include "mount/placement.h"
#include "mount/setid.h"
#include "mount/unwritten.h"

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
    if ((request->file.flags & O_ACCMODE) == O_RDWR)
        txn_read_for_update(call->txn);
    int rc = inode_load(call, request->target.ino, &request->inode);
    if (rc == 0)
        rc = buffer_reserve(&request->out, request->size + 1);
    if (rc == 0)
        rc = fs_read(call, &request->inode, request->offset, request->out.bytes, &length);
    if (rc == 0)
        request->out.size = (size_t)length;
    return rc;
}

/* Notes what the kernel will have once it has this answer in its pages. */
static int note_pages(struct request *request)
{
    struct server *server = request->server;
    struct sizes *sizes = nodes_sizes(&server->nodes, request->node);
    /* While notices are on their way, the kernel's last page may not be the file's. */
    const bool is_tail = request->offset + request->size >= request->inode.size ||
                         (sizes && sizes_are_racing(sizes, request_lane(request)));
    nodes_mark(&server->nodes, request->node, NODE_WAS_READ | (is_tail ? NODE_HAS_TAIL : 0), 0);
    if (sizes && is_tail)
        sizes->looked_ns = server->fs.engine.volume.now_ns;
    return request->target.view
               ? 0
               : mapped_renew(&server->mapped, request->target.ino, request->offset, request->size);
}

/* Blocks that the kernel reads ahead would count as read by the transaction, and make it conflict
 * over data that it never saw. When reading ahead fails, the kernel asks for just the page that it
 * needs. A reader that has gone through many blocks in a row is given the next ones in bulk. */
static int read_pages(struct request *request, const struct fs_call *call)
{
    if (!txn_is(call->txn, TXN_INSTANT | TXN_READ_ONLY) && !(request->file.flags & O_DIRECT) &&
        request->size > (size_t)sysconf(_SC_PAGESIZE)) {
        const int rc = inode_load(call, request->target.ino, &request->inode);
        if (rc < 0 || !fs_is_reading_on(call, &request->inode, request->offset, EXACT_BLOCKS))
            return rc < 0 ? rc : -EAGAIN;
    }
    nodes_mark(&request->server->nodes, request->node, NODE_HAS_PAGES, 0);
    const int rc = read_bytes(request, call);
    return rc < 0 || unwritten_is_direct(request) ? rc : note_pages(request);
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
    int rc = inode_load(call, request->target.ino, &request->inode);
    if (rc == 0)
        rc = setid_drop_capabilities(request, call);
    if (rc < 0 || !setid_clear(request, call, SETID_CONTENT))
        return rc;
    const struct inode_notice notice = {.node = request->node, .offset = -1};
    (void)lane_drop_inode(request->server, request_lane(request), notice);
    lane_flush(request->server, request_lane(request));
    return 0;
}

static int write_bytes(struct request *request, const struct fs_call *call)
{
    const int rc = load_for_change(request, call);
    return rc < 0 ? rc : placement_write(request, call);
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

/* In a view every file with pages costs the commit an invalidation, and a write leaves a page
 * readable only if it fills it. */
static void note_written_pages(const struct request *request)
{
    if (!request->target.view || request->size >= BLOCK_BYTES)
        nodes_mark(&request->server->nodes, request->node, NODE_HAS_PAGES, 0);
}

static int attempt_write(struct request *request)
{
    struct server *server = request->server;
    if (request->apart_ticket != 0) /* the write has been made */
        return placement_is_finishing(request) ? -E_WAIT : 0;
    note_written_pages(request);
    const int rc = request_run(request, write_bytes);
    if (rc < 0)
        return rc;
    placement_finish(request);
    if (!request->target.view) {
        if (request->write.offset == request->offset && !unwritten_is_direct(request))
            (void)mapped_renew(&server->mapped, request->target.ino, request->offset,
                               request->size);
        free_pages_behind(request);
        if (request->file.flags & O_DSYNC) /* a direct write gets no fsync after it */
            request->needs_seq = server->fs.engine.own_seq;
    }
    return placement_is_finishing(request) ? -E_WAIT : 0;
}

/* The kernel's size may be from before a commit, so a page is taken only as far as the file
 * reaches. */
static int write_pages(struct request *request, const struct fs_call *call)
{
    struct inode *inode = &request->inode;
    const int rc = inode_load(call, request->target.ino, inode);
    if (rc < 0)
        return rc;
    const uint64_t length = min_u64(request->size, excess_u64(inode->size, request->offset));
    if (request->target.view)
        return fs_write(call, inode, request->offset, request->data, length);
    return mapped_write(&request->server->mapped, call, inode, request->offset, request->data,
                        length, &request->write.lost_stores);
}

/* It never waits for a lock, since anyone's syncfs may be waiting for it. */
static int attempt_write_back(struct request *request)
{
    struct view *view = request->target.view;
    request->nowait_ns = request->arrived_ns;
    note_written_pages(request);
    const int rc = request_run(request, write_pages);
    if (rc == -E_WAIT && !view)
        request->server->mapped.may_be_parked = true;
    /* Nobody sees a failed write-back, so the commit must not succeed without it. */
    if (view && view->open && rc < 0 && rc != -E_WAIT && rc != -EROFS)
        txn_doom(view->txn, rc);
    return rc == 0 && request->write.lost_stores ? -EIO : rc;
}

static int check_replay(struct request *request, const struct fs_call *call)
{
    const int rc = read_bytes(request, call);
    if (rc < 0)
        return rc;
    const bool same = request->out.size == request->size &&
                      memcmp(request->out.bytes, request->data, request->size) == 0;
    return same ? 0 : -E_BYTES_CHANGED;
}

/* The daemon's own write, of bytes that a commit has added: see refresh.h. */
static int attempt_replay(struct request *request)
{
    struct server *server = request->server;
    const uint64_t end = request->offset + request->size;
    const int rc = request_peek(request, check_replay);
    if (rc < 0)
        return rc;
    nodes_mark(&server->nodes, request->node, NODE_HAS_PAGES, 0);
    struct sizes *sizes = nodes_sizes(&server->nodes, request->node);
    if (sizes)
        sizes_raise(sizes, end);
    if (sizes && end < request->inode.size)
        sizes_note_lost(sizes, request_lane(request), size_range_of(end));
    return request->target.view
               ? 0
               : mapped_renew(&server->mapped, request->target.ino, request->offset, request->size);
}

static void reply_write(struct request *request)
{
    (void)fuse_reply_write(request->req, request->size);
}

static void on_write(fuse_req_t req, fuse_ino_t node, const char *bytes, size_t size, off_t offset,
                     struct fuse_file_info *file)
{
    static const struct operation plain = {.attempt = attempt_write, .reply = reply_write};
    static const struct operation back = {.attempt = attempt_write_back, .reply = reply_write};
    static const struct operation replay = {.attempt = attempt_replay, .reply = reply_write};
    const struct operation *by_caller = request_is_refresh(req) ? &replay : &plain;
    request_serve(
        req, file->writepage ? &back : by_caller,
        &(struct request){
            .node = node, .data = bytes, .size = size, .offset = (uint64_t)offset, .file = *file});
}

/* Leaves the hole that the answer rests on in request->hole. */
static int seek(struct request *request, const struct fs_call *call)
{
    struct inode *inode = &request->inode;
    uint64_t *start = &request->hole.start;
    uint64_t *end = &request->hole.end;
    *start = request->offset;
    int rc = inode_load(call, request->target.ino, inode);
    if (rc == 0 && request->flags == SEEK_HOLE)
        rc = fs_seek(call, inode, true, start);
    *end = *start;
    if (rc < 0)
        return rc;
    rc = fs_seek(call, inode, false, end);
    if (rc == -ENXIO)
        *end = inode->size;
    return rc == -ENXIO && request->flags == SEEK_HOLE ? 0 : rc;
}

/* request->length is how far the kernel's pages of holes have been written back. */
static int attempt_seek(struct request *request)
{
    const int rc = unwritten_is_fetching(request)
                       ? request_await_lane(request, request_lane(request))
                       : request_run(request, seek);
    const uint64_t start = request->hole.start;
    if ((rc < 0 && rc != -ENXIO) || start >= request->hole.end || start < request->length ||
        !(nodes_flags(&request->server->nodes, request->node) & NODE_WAS_READ))
        return rc;
    request->length = request->hole.end;
    return unwritten_fetch(request, start, request->hole.end);
}

static void reply_seek(struct request *request)
{
    (void)fuse_reply_lseek(request->req, (off_t)(request->flags == SEEK_HOLE ? request->hole.start
                                                                             : request->hole.end));
}

static void on_lseek(fuse_req_t req, fuse_ino_t node, off_t offset, int whence,
                     struct fuse_file_info *file)
{
    (void)file;
    static const struct operation operation = {.attempt = attempt_seek, .reply = reply_seek};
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
    ops_add_allocate(ops);
    ops->lseek = on_lseek;
}
