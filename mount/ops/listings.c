/* Opening and listing directories. */
#include "mount/ops/ops.h"

#include "mount/caller/word_size.h"
#include "mount/ops/offsets.h"
#include "mount/upcall/atime.h"
#include "mount/upcall/moves.h"
#include "mount/upcall/times.h"

#include <errno.h>

struct listing {
    struct upcall *upcall;
    const struct fs_call *call;
    bool plus;
    bool with_inodes;
    struct numbers *exact_places; /* NULL unless the offsets are short */
    int error;
};

static int attempt_opendir(struct upcall *upcall)
{
    struct view *view = upcall_view(upcall);
    if (view && !view->open)
        return -E_TXN_OVER;
    bool is_atime_due;
    if (atime_foresee(upcall, &is_atime_due) < 0 || times_admit_listing(upcall) < 0)
        return -E_WAIT;
    const bool is_root =
        view && upcall->target.kind == NODE_INODE && upcall->target.ino == view->root;
    if (view && !(is_root && view->awaits_handover))
        view_locks_note_directory(&view->locks);
    struct handle *handle =
        handle_open(&upcall->server->views, is_root ? view : NULL, upcall->request.who.uid);
    if (!handle)
        return -ENOMEM;
    /* Short offsets are right for any program, and only cost it the kernel's cache. */
    handle->has_short_offsets = caller_is_32_bit(upcall->request.who.pid) != CALLER_NO;
    upcall->file =
        (struct fuse_file_info){.fh = handle->id,
                                .keep_cache = 1,
                                .cache_readdir = !handle->has_short_offsets && !is_atime_due};
    return 0;
}

static void reply_opendir(struct upcall *upcall)
{
    if (fuse_reply_open(upcall->req, &upcall->file) < 0)
        handle_close(&upcall->server->views, handle_find(&upcall->server->views, upcall->file.fh));
}

static void on_opendir(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file)
{
    static const struct upcall_type type = {.attempt = attempt_opendir, .reply = reply_opendir};
    upcall_serve(req, &type, &(struct upcall){.node = node, .file.flags = file->flags});
}

static void on_releasedir(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file)
{
    (void)node;
    struct server *server = fuse_req_userdata(req);
    handle_close(&server->views, handle_find(&server->views, file->fh));
    (void)fuse_reply_err(req, 0);
}

/* An inode that is not at hand is left for a lookup; its restore has started by then. */
static void add_inode(const struct listing *listing, const struct dir_entry *entry,
                      struct fuse_entry_param *param)
{
    struct inode inode;
    struct fuse_entry_param full;
    const struct target target = {.tree = listing->upcall->target.tree, .ino = entry->ino};
    if (inode_load(listing->call, entry->ino, &inode) == 0 &&
        reply_fill_entry(listing->upcall, &target, &inode, &full))
        *param = full;
}

static bool emit(void *context, const struct dir_entry *entry, uint64_t next)
{
    struct listing *listing = context;
    struct upcall *upcall = listing->upcall;
    if (listing->exact_places)
        listing->error = offsets_from_place(listing->exact_places, listing->call,
                                            &upcall->request.answer.inode, next, &next);
    if (listing->error < 0)
        return false;
    char name[DIR_NAME_BYTES_MAX + 1];
    memcpy(name, entry->name.bytes, entry->name.length);
    name[entry->name.length] = '\0';

    struct fuse_entry_param param = {.attr = {.st_ino = entry->ino, .st_mode = entry->type}};
    char *at = (char *)upcall->request.answer.bytes.bytes + upcall->request.answer.bytes.size;
    const size_t room = upcall->request.op.size - upcall->request.answer.bytes.size;
    const size_t size =
        listing->plus ? fuse_add_direntry_plus(upcall->req, NULL, 0, name, &param, 0)
                      : fuse_add_direntry(upcall->req, at, room, name, &param.attr, (off_t)next);
    if (size > room)
        return false;
    if (listing->with_inodes && strcmp(name, ".") != 0 && strcmp(name, "..") != 0)
        add_inode(listing, entry, &param);
    if (listing->plus)
        fuse_add_direntry_plus(upcall->req, at, room, name, &param, (off_t)next);
    upcall->request.answer.bytes.size += size;
    return true;
}

static int list(struct upcall *upcall, const struct fs_call *call)
{
    /* A transaction that can conflict must not be made to read the inodes of all that it lists. */
    const bool plus = upcall->request.op.flags != 0;
    struct listing listing = {.upcall = upcall,
                              .call = call,
                              .plus = plus,
                              .with_inodes = plus &&
                                             txn_is(call->txn, TXN_INSTANT | TXN_READ_ONLY) &&
                                             !moves_are_pending(upcall->server)};
    struct handle *handle = handle_find(&upcall->server->views, upcall->file.fh);
    uint64_t place = upcall->request.op.offset;
    if (handle && handle->has_short_offsets) {
        listing.exact_places = &handle->exact_places;
        place = offsets_to_place(listing.exact_places, place);
    }
    int rc = inode_load(call, upcall->target.ino, &upcall->request.answer.inode);
    if (rc == 0)
        rc = buffer_reserve(&upcall->request.answer.bytes, upcall->request.op.size);
    if (rc == 0)
        rc = fs_list(call, &upcall->request.answer.inode, place, emit, &listing);
    if (rc == 0)
        rc = listing.error;
    nodes_mark(&upcall->server->cache.nodes, upcall->node, NODE_HAS_PAGES, 0);
    /* What has been listed is answered; the next request meets whatever stopped this one. */
    return upcall->request.answer.bytes.size > 0 ? 0 : rc;
}

static int attempt_list(struct upcall *upcall)
{
    const int rc = upcall->target.kind == NODE_INODE ? upcall_run(upcall, list) : 0;
    /* A replica frees a removed directory while it is open. readdir takes ENOENT for the end. */
    return rc == -E_NO_INODE && upcall->server->cluster ? -ENOENT : rc;
}

static void serve_list(fuse_req_t req, fuse_ino_t node, size_t size, off_t offset,
                       const struct fuse_file_info *file, bool plus)
{
    static const struct upcall_type type = {
        .attempt = attempt_list, .reply = reply_with_bytes, .is_access = true};
    upcall_serve(
        req, &type,
        &(struct upcall){.request.op = {.size = size, .offset = (uint64_t)offset, .flags = plus},
                         .node = node,
                         .file = {.flags = file->flags, .fh = file->fh}});
}

static void on_readdir(fuse_req_t req, fuse_ino_t node, size_t size, off_t offset,
                       struct fuse_file_info *file)
{
    serve_list(req, node, size, offset, file, false);
}

static void on_readdirplus(fuse_req_t req, fuse_ino_t node, size_t size, off_t offset,
                           struct fuse_file_info *file)
{
    serve_list(req, node, size, offset, file, true);
}

void ops_add_listings(struct fuse_lowlevel_ops *ops)
{
    ops->opendir = on_opendir;
    ops->releasedir = on_releasedir;
    ops->readdir = on_readdir;
    ops->readdirplus = on_readdirplus;
}
