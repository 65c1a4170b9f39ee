/* Requests about names. */
#include "mount/hidden.h"

#include "fs/access.h"
#include "fs/file.h"
#include "mount/endpoints.h"

#include <errno.h>
#include <stdio.h>

enum {
    FUTILE_LOOKUPS_MAX = 8
};

static struct place place_of(const struct request *request)
{
    return (struct place){request->target.ino, name_of(request->name)};
}

/* The inode behind `other_node`, which must lie in the same tree. */
static int other_ino(const struct request *request, uint64_t *ino)
{
    struct target other;
    if (!nodes_resolve(&request->server->nodes, request->other_node, &other))
        return -E_NO_INODE;
    *ino = other.ino;
    if (other.kind != NODE_INODE)
        return -EPERM;
    return other.view == request->target.view ? 0 : -EXDEV;
}

static enum caller_answer is_for_rename(const struct request *request)
{
    return caller_is_renaming(request->pid);
}

/* A command that waits for a lock file to go, by trying to create it, would wait for ever in its
 * snapshot. Each try is a lookup, and the transaction could no longer commit a change anyway. */
static int check_futility(struct request *request, struct view *view)
{
    struct txn *txn = view->txn;
    const struct key key =
        dir_key(txn_engine(txn)->volume.name_seed, request->target.ino, name_of(request->name));
    if (txn_is(txn, TXN_READ_ONLY) || !txn_read_has_changed(txn, key) ||
        txn_has_written(txn, key_range_of(key)) || ++view->futile_lookups < FUTILE_LOOKUPS_MAX)
        return 0;
    request_note_conflict(request, view);
    txn_doom(txn, -EAGAIN);
    return -EAGAIN;
}

static int lookup_in_view(struct request *request, const struct fs_call *call, struct view *view)
{
    int rc = check_futility(request, view);
    if (rc == 0)
        rc = fs_lookup(call, place_of(request), &request->inode);
    if (rc == 0 && S_ISREG(request->inode.mode))
        rc = view_locks_note_file(request->server, &view->locks, request->inode.ino, request->pid);
    return rc;
}

static int lookup(struct request *request, const struct fs_call *call)
{
    struct view *view = request->target.view;
    const int rc = view ? lookup_in_view(request, call, view)
                        : fs_lookup(call, place_of(request), &request->inode);
    return rc == -ENOENT ? 0 : rc;
}

static int attempt_lookup(struct request *request)
{
    const int rc = request_run(request, lookup);
    return rc == 0 && request->view && endpoint_is_one(&request->inode) ? endpoint_choose(request)
                                                                        : rc;
}

static void reply_lookup(struct request *request)
{
    if (!twin_reply(request))
        reply_with_entry(request);
}

static void on_lookup(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    static const struct operation operation = {
        .attempt = attempt_lookup, .reply = reply_lookup, .holds_renames = is_for_rename};
    request_serve(req, hidden_claims(req, parent, name) ? &hidden_lookup : &operation,
                  &(struct request){.node = parent, .name = name});
}

static void on_forget(fuse_req_t req, fuse_ino_t node, uint64_t lookups)
{
    nodes_forget(fuse_req_userdata(req), node, lookups);
    fuse_reply_none(req);
}

static void on_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *forgets)
{
    for (size_t i = 0; i < count; i++)
        nodes_forget(fuse_req_userdata(req), forgets[i].ino, forgets[i].nlookup);
    fuse_reply_none(req);
}

static int make(struct request *request, const struct fs_call *call)
{
    const struct fs_new new = {request->mode, request->offset, request->other_name};
    return fs_make(call, place_of(request), &new, &request->inode);
}

static const struct operation make_operation = {.body = make, .reply = reply_with_entry};

static void on_mknod(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode, dev_t device)
{
    request_serve(req, &make_operation,
                  &(struct request){.node = parent, .name = name, .mode = mode, .offset = device});
}

static void on_mkdir(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode)
{
    on_mknod(req, parent, name, S_IFDIR | (mode & 07777), 0);
}

static void on_symlink(fuse_req_t req, const char *target, fuse_ino_t parent, const char *name)
{
    request_serve(req, &make_operation,
                  &(struct request){
                      .node = parent, .name = name, .other_name = target, .mode = S_IFLNK | 0777});
}

/* A commit has made the name since the kernel looked for it. The kernel takes the file for one
 * that it has created, so the checks and the truncation of an open are left to us. */
static int open_existing(struct request *request, const struct fs_call *unchecked)
{
    static const uint32_t access[] = {[O_RDONLY] = ACCESS_READ,
                                      [O_WRONLY] = ACCESS_WRITE,
                                      [O_RDWR] = ACCESS_READ | ACCESS_WRITE,
                                      [O_ACCMODE] = ACCESS_READ | ACCESS_WRITE};
    const bool truncates = request->file.flags & O_TRUNC;
    int rc = fs_lookup(unchecked, place_of(request), &request->inode);
    if (rc < 0 || !S_ISREG(request->inode.mode))
        return rc < 0 ? rc : -E_LOOK_UP_AGAIN;

    struct caller caller;
    caller_init(&caller, request->pid, request->uid);
    struct fs_call call = *unchecked;
    call.identity = &caller.identity;
    rc = access_check(&call, &request->inode,
                      access[request->file.flags & O_ACCMODE] | (truncates ? ACCESS_WRITE : 0));
    if (rc == -EACCES && !caller.known)
        rc = -E_LOOK_UP_AGAIN; /* the kernel knows the caller's groups */
    if (rc == 0 && truncates)
        rc = fs_truncate(&call, &request->inode, 0);
    caller_destroy(&caller);
    return rc;
}

static int create(struct request *request, const struct fs_call *call)
{
    const int rc = make(request, call);
    return rc == -EEXIST && !(request->file.flags & O_EXCL) ? open_existing(request, call) : rc;
}

static void reply_create(struct request *request)
{
    const struct target target = {.view = request->target.view, .ino = request->inode.ino};
    reply_entry(request, &target, CACHE_SECONDS, &(struct fuse_file_info){.keep_cache = 1});
}

static void on_create(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode,
                      struct fuse_file_info *file)
{
    static const struct operation operation = {.body = create, .reply = reply_create};
    request_serve(req, hidden_claims(req, parent, name) ? &hidden_create : &operation,
                  &(struct request){.node = parent, .name = name, .mode = mode, .file = *file});
}

static int link_inode(struct request *request, const struct fs_call *call)
{
    uint64_t ino;
    int rc = other_ino(request, &ino);
    if (rc == 0)
        rc = inode_load(call, ino, &request->inode);
    return rc < 0 ? rc : fs_link(call, place_of(request), &request->inode);
}

static void on_link(fuse_req_t req, fuse_ino_t node, fuse_ino_t parent, const char *name)
{
    static const struct operation operation = {.body = link_inode, .reply = reply_with_entry};
    request_serve(req, &operation,
                  &(struct request){.node = parent, .name = name, .other_node = node});
}

static int remove_name(struct request *request, const struct fs_call *call)
{
    return fs_remove(call, place_of(request), S_ISDIR(request->mode));
}

static const struct operation remove_operation = {.body = remove_name};

static void on_unlink(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    request_serve(req, &remove_operation, &(struct request){.node = parent, .name = name});
}

static void on_rmdir(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    request_serve(req, &remove_operation,
                  &(struct request){.node = parent, .name = name, .mode = S_IFDIR});
}

static int rename_name(struct request *request, const struct fs_call *call)
{
    struct lane *lane = request_lane(request);
    const struct place from = {request->node, name_of(request->name)};
    const struct place to = {request->other_node, name_of(request->other_name)};
    uint64_t dir;
    int rc = other_ino(request, &dir);
    if (rc == 0)
        rc = fs_rename(call, place_of(request), (struct place){dir, to.name}, request->flags);
    if (rc == 0)
        rc = lane_follow_rename(lane, from, to);
    return rc == 0 && (request->flags & RENAME_EXCHANGE) ? lane_follow_rename(lane, to, from) : rc;
}

static enum caller_answer crosses_directories(const struct request *request)
{
    return request->node != request->other_node ? CALLER_YES : CALLER_NO;
}

static void on_rename(fuse_req_t req, fuse_ino_t parent, const char *name, fuse_ino_t new_parent,
                      const char *new_name, unsigned int flags)
{
    static const struct operation operation = {.body = rename_name,
                                               .holds_renames = crosses_directories};
    request_serve(req, &operation,
                  &(struct request){.node = parent,
                                    .name = name,
                                    .other_node = new_parent,
                                    .other_name = new_name,
                                    .flags = flags});
}

void ops_add_names(struct fuse_lowlevel_ops *ops)
{
    ops->lookup = on_lookup;
    ops->forget = on_forget;
    ops->forget_multi = on_forget_multi;
    ops->mknod = on_mknod;
    ops->mkdir = on_mkdir;
    ops->symlink = on_symlink;
    ops->create = on_create;
    ops->link = on_link;
    ops->unlink = on_unlink;
    ops->rmdir = on_rmdir;
    ops->rename = on_rename;
}
