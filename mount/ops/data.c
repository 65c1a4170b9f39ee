/* Requests about a file's bytes.
 *
 * Opening and closing a file send no request: that is what makes them as quick as on a local file
 * system. A file is in use for as long as the kernel remembers its node.
 */
#include "mount/ops/ops.h"

#include "fs/file.h"
#include "mount/ops/placement.h"
#include "mount/ops/setid.h"
#include "mount/upcall/unwritten.h"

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

static int read_bytes(struct upcall *upcall, const struct fs_call *call)
{
    if ((upcall->file.flags & O_ACCMODE) == O_RDWR)
        txn_read_for_update(call->txn);
    return upcall_perform(upcall, call);
}

/* Notes what the kernel will have once it has this answer in its pages. */
static int note_pages(struct upcall *upcall)
{
    struct server *server = upcall->server;
    struct sizes *sizes = nodes_sizes(&server->cache.nodes, upcall->node);
    /* While notices are on their way, the kernel's last page may not be the file's. */
    const bool is_tail =
        upcall->request.op.offset + upcall->request.op.size >= upcall->request.answer.inode.size ||
        (sizes && sizes_are_racing(sizes, upcall_invals(upcall)));
    nodes_mark(&server->cache.nodes, upcall->node, NODE_WAS_READ | (is_tail ? NODE_HAS_TAIL : 0),
               0);
    if (sizes && is_tail)
        sizes->looked_ns = engine_now_ns(&server->fs.engine);
    return upcall_view(upcall) ? 0
                               : mapped_renew(&server->cache.mapped, upcall->target.ino,
                                              upcall->request.op.offset, upcall->request.op.size);
}

/* Blocks that the kernel reads ahead would count as read by the transaction, and make it conflict
 * over data that it never saw. When reading ahead fails, the kernel asks for just the page that it
 * needs. A reader that has gone through many blocks in a row is given the next ones in bulk. */
static int read_pages(struct upcall *upcall, const struct fs_call *call)
{
    if (!txn_is(call->txn, TXN_INSTANT | TXN_READ_ONLY) && !(upcall->file.flags & O_DIRECT) &&
        upcall->request.op.size > (size_t)sysconf(_SC_PAGESIZE)) {
        const int rc = inode_load(call, upcall->target.ino, &upcall->request.answer.inode);
        if (rc < 0 || !fs_is_reading_on(call, &upcall->request.answer.inode,
                                        upcall->request.op.offset, EXACT_BLOCKS))
            return rc < 0 ? rc : -EAGAIN;
    }
    nodes_mark(&upcall->server->cache.nodes, upcall->node, NODE_HAS_PAGES, 0);
    const int rc = read_bytes(upcall, call);
    return rc < 0 || unwritten_is_direct(upcall) ? rc : note_pages(upcall);
}

static void on_read(fuse_req_t req, fuse_ino_t node, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    static const struct upcall_type type = {
        .body = read_pages, .reply = reply_with_bytes, .is_access = true, .in_background = true};
    upcall_serve(
        req, &type,
        &(struct upcall){.request.op = {.code = FS_READ, .size = size, .offset = (uint64_t)offset},
                         .node = node,
                         .file = *file});
}

static void reply_readlink(struct upcall *upcall)
{
    upcall->request.answer.bytes.bytes[upcall->request.answer.bytes.size] = '\0';
    (void)fuse_reply_readlink(upcall->req, (const char *)upcall->request.answer.bytes.bytes);
}

static void on_readlink(fuse_req_t req, fuse_ino_t node)
{
    static const struct upcall_type type = {
        .body = read_bytes, .reply = reply_readlink, .is_access = true};
    upcall_serve(
        req, &type,
        &(struct upcall){.request.op = {.code = FS_READ, .size = TREE_LINK_TARGET_BYTES_MAX},
                         .node = node});
}

static int write_bytes(struct upcall *upcall, const struct fs_call *call)
{
    const int rc = setid_load_for_change(upcall, call);
    return rc < 0 ? rc : placement_write(upcall, call);
}

/* The kernel keeps a copy of all that is written, so a large file would take its size twice. Behind
 * a writer that appends in large calls, that copy is freed a step at a time. The head stays, so
 * that most files are never affected, and so does the last step, for a reader that follows the
 * writer. */
static void free_pages_behind(const struct upcall *upcall)
{
    const uint64_t end = upcall->request.op.offset + upcall->request.op.size;
    const uint64_t step = end - end % STREAM_STEP_BYTES;
    if (upcall->request.op.size < STREAM_WRITE_BYTES || end != upcall->request.answer.inode.size ||
        step <= upcall->request.op.offset || step < STREAM_HEAD_BYTES + 2 * STREAM_STEP_BYTES)
        return;
    coherence_free_pages(&upcall->server->cache, upcall->node, step - 2 * STREAM_STEP_BYTES,
                         STREAM_STEP_BYTES);
}

/* In a view every file with pages costs the commit an invalidation, and a write leaves a page
 * readable only if it fills it. */
static void note_written_pages(const struct upcall *upcall)
{
    if (!upcall_view(upcall) || upcall->request.op.size >= BLOCK_BYTES)
        nodes_mark(&upcall->server->cache.nodes, upcall->node, NODE_HAS_PAGES, 0);
}

static int attempt_write(struct upcall *upcall)
{
    struct server *server = upcall->server;
    if (upcall->apart_ticket != 0) /* the write has been made, or refused */
        return placement_is_finishing(upcall) ? -E_WAIT : upcall->write.error;
    note_written_pages(upcall);
    const int rc = upcall_run(upcall, write_bytes);
    if (rc == -E_WAIT)
        return rc;
    if (rc < 0) {
        upcall->write.error = rc;
        placement_undo(upcall);
        return placement_is_finishing(upcall) ? -E_WAIT : rc;
    }
    placement_finish(upcall);
    if (!upcall_view(upcall)) {
        if (upcall->write.offset == upcall->request.op.offset && !unwritten_is_direct(upcall))
            (void)mapped_renew(&server->cache.mapped, upcall->target.ino, upcall->request.op.offset,
                               upcall->request.op.size);
        free_pages_behind(upcall);
        if (upcall->file.flags & O_DSYNC) /* a direct write gets no fsync after it */
            upcall->request.needs_seq = server->fs.engine.own_seq;
    }
    return placement_is_finishing(upcall) ? -E_WAIT : 0;
}

/* The kernel's size may be from before a commit, so a page is taken only as far as the file
 * reaches. */
static int write_pages(struct upcall *upcall, const struct fs_call *call)
{
    struct inode *inode = &upcall->request.answer.inode;
    const int rc = inode_load(call, upcall->target.ino, inode);
    if (rc < 0)
        return rc;
    const uint64_t length =
        min_u64(upcall->request.op.size, excess_u64(inode->size, upcall->request.op.offset));
    if (upcall_view(upcall))
        return fs_write(call, inode, upcall->request.op.offset, upcall->request.op.data, length);
    return mapped_write(&upcall->server->cache.mapped, call, inode, upcall->request.op.offset,
                        upcall->request.op.data, length, &upcall->write.lost_stores);
}

/* The file's flags forbid these bytes, so no reader may go on finding them in the kernel's pages.
 */
static void drop_refused_pages(struct upcall *upcall)
{
    struct cache *cache = &upcall->server->cache;
    const struct fs_op *op = &upcall->request.op;
    const struct inode_notice notice = {
        .node = upcall->node, .offset = (int64_t)op->offset, .length = (int64_t)op->size};
    (void)inval_drop_inode(cache, upcall_invals(upcall), notice);
    inval_flush(cache, upcall_invals(upcall));
}

/* It never waits for a lock, since anyone's syncfs may be waiting for it. */
static int attempt_write_back(struct upcall *upcall)
{
    struct view *view = upcall_view(upcall);
    upcall->nowait_ns = upcall->request.arrived_ns;
    note_written_pages(upcall);
    nodes_mark(&upcall->server->cache.nodes, upcall->node, NODE_WAS_STORED_TO, 0);
    const int rc = upcall_run(upcall, write_pages);
    if (rc == -E_WAIT && !view)
        upcall->server->cache.mapped.may_be_parked = true;
    if (rc == -EPERM)
        drop_refused_pages(upcall);
    /* Nobody sees a failed write-back, so the commit must not succeed without it. */
    if (view && view->open && rc < 0 && rc != -E_WAIT && rc != -EROFS)
        txn_doom(view->txn, rc);
    return rc == 0 && upcall->write.lost_stores ? -EIO : rc;
}

static int check_replay(struct upcall *upcall, const struct fs_call *call)
{
    const int rc = read_bytes(upcall, call);
    if (rc < 0)
        return rc;
    const bool same = upcall->request.answer.bytes.size == upcall->request.op.size &&
                      memcmp(upcall->request.answer.bytes.bytes, upcall->request.op.data,
                             upcall->request.op.size) == 0;
    return same ? 0 : -E_BYTES_CHANGED;
}

/* The daemon's own write, of bytes that a commit adds: see gate.h and refresh.h. */
static int attempt_replay(struct upcall *upcall)
{
    struct server *server = upcall->server;
    const uint64_t end = upcall->request.op.offset + upcall->request.op.size;
    struct gated_file *gated = gate_file_of(upcall_invals(upcall), upcall->request.who.pid);
    int rc = gated ? gate_hold_write(upcall_invals(upcall), gated, upcall->request.op.offset,
                                     upcall->request.arrived_ns)
                   : 0;
    if (rc == 0)
        rc = upcall_peek(upcall, check_replay);
    if (rc < 0)
        return rc;
    if (gated)
        gate_note_answered(gated, upcall->request.op.size);
    nodes_mark(&server->cache.nodes, upcall->node, NODE_HAS_PAGES, 0);
    struct sizes *sizes = nodes_sizes(&server->cache.nodes, upcall->node);
    if (sizes)
        sizes_raise(sizes, end);
    if (sizes && !gated && end < upcall->request.answer.inode.size)
        sizes_note_lost(sizes, upcall_invals(upcall), size_range_of(end));
    return upcall_view(upcall) ? 0
                               : mapped_renew(&server->cache.mapped, upcall->target.ino,
                                              upcall->request.op.offset, upcall->request.op.size);
}

static void reply_write(struct upcall *upcall)
{
    (void)fuse_reply_write(upcall->req, upcall->request.op.size);
}

/* A signal ends a wait without another attempt. */
static void reply_plain_write(struct upcall *upcall)
{
    const int result = upcall->request.answer.result;
    if (result == -EINTR && upcall->apart_ticket == 0)
        placement_undo(upcall);
    if (result < 0)
        (void)fuse_reply_err(upcall->req, -result);
    else
        reply_write(upcall);
}

static void on_write(fuse_req_t req, fuse_ino_t node, const char *bytes, size_t size, off_t offset,
                     struct fuse_file_info *file)
{
    static const struct upcall_type plain = {
        .attempt = attempt_write, .reply = reply_plain_write, .replies_to_errors = true};
    static const struct upcall_type back = {.attempt = attempt_write_back, .reply = reply_write};
    static const struct upcall_type replay = {.attempt = attempt_replay, .reply = reply_write};
    const bool is_replay = !file->writepage && upcall_is_refresh(req); /* which only reads */
    const struct upcall_type *type = file->writepage ? &back : &plain;
    upcall_serve(req, is_replay ? &replay : type,
                 &(struct upcall){.request.op = {.code = is_replay ? FS_READ : FS_WRITE,
                                                 .data = bytes,
                                                 .size = size,
                                                 .offset = (uint64_t)offset},
                                  .node = node,
                                  .file = *file});
}

/* Leaves the hole that the answer rests on in upcall->hole. */
static int seek(struct upcall *upcall, const struct fs_call *call)
{
    struct inode *inode = &upcall->request.answer.inode;
    uint64_t *start = &upcall->hole.start;
    uint64_t *end = &upcall->hole.end;
    *start = upcall->request.op.offset;
    int rc = inode_load(call, upcall->target.ino, inode);
    if (rc == 0 && upcall->request.op.flags == SEEK_HOLE)
        rc = fs_seek(call, inode, true, start);
    *end = *start;
    if (rc < 0)
        return rc;
    rc = fs_seek(call, inode, false, end);
    if (rc == -ENXIO)
        *end = inode->size;
    return rc == -ENXIO && upcall->request.op.flags == SEEK_HOLE ? 0 : rc;
}

/* upcall->cursor is how far the kernel's pages of holes have been written back. */
static int attempt_seek(struct upcall *upcall)
{
    const int rc = unwritten_is_fetching(upcall)
                       ? upcall_await_invals(upcall, upcall_invals(upcall))
                       : upcall_run(upcall, seek);
    const uint64_t start = upcall->hole.start;
    if ((rc < 0 && rc != -ENXIO) || start >= upcall->hole.end || start < upcall->cursor ||
        !(nodes_flags(&upcall->server->cache.nodes, upcall->node) & NODE_WAS_READ))
        return rc;
    upcall->cursor = upcall->hole.end;
    return unwritten_fetch(upcall, start, upcall->hole.end);
}

static void reply_seek(struct upcall *upcall)
{
    (void)fuse_reply_lseek(
        upcall->req,
        (off_t)(upcall->request.op.flags == SEEK_HOLE ? upcall->hole.start : upcall->hole.end));
}

static void on_lseek(fuse_req_t req, fuse_ino_t node, off_t offset, int whence,
                     struct fuse_file_info *file)
{
    (void)file;
    static const struct upcall_type type = {.attempt = attempt_seek, .reply = reply_seek};
    upcall_serve(
        req, &type,
        &(struct upcall){.request.op = {.offset = (uint64_t)offset, .flags = (uint32_t)whence},
                         .node = node});
}

void ops_add_data(struct fuse_lowlevel_ops *ops)
{
    ops->open = on_open;
    ops->read = on_read;
    ops->readlink = on_readlink;
    ops->write = on_write;
    ops->lseek = on_lseek;
}
