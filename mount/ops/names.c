/* Requests about names. */
#include "mount/ops/ops.h"

#include "fs/access.h"
#include "fs/file.h"
#include "mount/ops/hidden.h"
#include "mount/upcall/endpoints.h"
#include "mount/upcall/moves.h"
#include "mount/upcall/protocol.h"
#include "mount/upcall/twin.h"

#include <errno.h>
#include <stdio.h>

enum {
    FUTILE_LOOKUPS_MAX = 8
};

static struct place place_of(const struct upcall *upcall)
{
    return (struct place){upcall->target.ino, name_of(upcall->request.op.name)};
}

static enum caller_answer is_for_rename(const struct upcall *upcall)
{
    return caller_is_renaming(upcall->request.who.pid);
}

/* A command that waits for a lock file to go, by trying to create it, would wait for ever in its
 * snapshot. Each try is a lookup, and the transaction could no longer commit a change anyway. */
static int check_futility(struct upcall *upcall, struct view *view)
{
    struct txn *txn = view->txn;
    const struct key key = dir_key(engine_name_seed(txn_engine(txn)), upcall->target.ino,
                                   name_of(upcall->request.op.name));
    if (txn_is(txn, TXN_READ_ONLY) || !txn_read_has_changed(txn, key) ||
        txn_has_written(txn, key_range_of(key)) || ++view->futile_lookups < FUTILE_LOOKUPS_MAX)
        return 0;
    upcall_note_conflict(upcall, view);
    txn_doom(txn, -EAGAIN);
    return -EAGAIN;
}

static int lookup_in_view(struct upcall *upcall, const struct fs_call *call, struct view *view)
{
    int rc = check_futility(upcall, view);
    if (rc == 0)
        rc = upcall_perform(upcall, call);
    if (rc == 0 && S_ISREG(upcall->request.answer.inode.mode))
        rc = view_locks_note_file(&view->locks, upcall->request.answer.inode.ino,
                                  upcall->request.who.pid);
    return rc;
}

static int lookup(struct upcall *upcall, const struct fs_call *call)
{
    struct view *view = upcall_view(upcall);
    if (!view)
        return moves_look_up(upcall, call);
    const int rc = lookup_in_view(upcall, call, view);
    return rc == -ENOENT ? 0 : rc;
}

static int attempt_lookup(struct upcall *upcall)
{
    const int rc = upcall_run(upcall, lookup);
    return rc == 0 && upcall->held && endpoint_is_one(&upcall->request.answer.inode)
               ? endpoint_choose(upcall)
               : rc;
}

static void reply_lookup(struct upcall *upcall)
{
    if (twin_reply(upcall))
        return;
    if (S_ISDIR(upcall->request.answer.inode.mode))
        moves_note_shown(upcall, upcall->request.answer.inode.ino);
    reply_with_entry(upcall);
}

/* The kernel looks up "." to find a file handle's inode again, and ".." to find its way up. */
static int find_by_handle(struct upcall *upcall, const struct fs_call *call)
{
    struct inode *inode = &upcall->request.answer.inode;
    int rc = upcall_load(upcall, call);
    if (rc == 0 && inode->links == 0 && !nodes_knows(&upcall->server->cache.nodes, upcall->node))
        rc = -E_NO_INODE;
    if (rc < 0 || strcmp(upcall->request.op.name, ".") == 0)
        return rc;
    const struct view *view = upcall_view(upcall);
    if (!S_ISDIR(inode->mode) || inode->links == 0 || (view && inode->ino == view->root))
        return -E_NO_INODE;
    return inode_load(call, inode->place, inode);
}

static bool is_dots(const char *name)
{
    return strcmp(name, ".") == 0 || strcmp(name, "..") == 0;
}

static void on_lookup(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    static const struct upcall_type type = {
        .attempt = attempt_lookup, .reply = reply_lookup, .holds_renames = is_for_rename};
    static const struct upcall_type by_handle = {.body = find_by_handle, .reply = reply_with_entry};
    const struct upcall_type *plain = is_dots(name) ? &by_handle : &type;
    upcall_serve(req, hidden_claims(req, parent, name) ? &hidden_lookup : plain,
                 &(struct upcall){.request.op = {.code = FS_LOOKUP, .name = name}, .node = parent});
}

static struct nodes *nodes_of(fuse_req_t req)
{
    return &((struct server *)fuse_req_userdata(req))->cache.nodes;
}

static void on_forget(fuse_req_t req, fuse_ino_t node, uint64_t lookups)
{
    nodes_forget(nodes_of(req), node, lookups);
    fuse_reply_none(req);
}

static void on_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *forgets)
{
    for (size_t i = 0; i < count; i++)
        nodes_forget(nodes_of(req), forgets[i].ino, forgets[i].nlookup);
    fuse_reply_none(req);
}

static const struct upcall_type make_type = {.reply = reply_with_entry};

static void on_mknod(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode, dev_t device)
{
    upcall_serve(req, &make_type,
                 &(struct upcall){
                     .request.op = {.code = FS_MAKE, .name = name, .mode = mode, .offset = device},
                     .node = parent});
}

static void on_mkdir(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode)
{
    on_mknod(req, parent, name, S_IFDIR | (mode & 07777), 0);
}

static void on_symlink(fuse_req_t req, const char *target, fuse_ino_t parent, const char *name)
{
    upcall_serve(req, &make_type,
                 &(struct upcall){.request.op = {.code = FS_MAKE,
                                                 .name = name,
                                                 .other_name = target,
                                                 .mode = S_IFLNK | 0777},
                                  .node = parent});
}

/* A commit has made the name since the kernel looked for it. The kernel takes the file for one
 * that it has created, so the checks and the truncation of an open are left to us. */
static int open_existing(struct upcall *upcall, const struct fs_call *unchecked)
{
    static const uint32_t access[] = {[O_RDONLY] = ACCESS_READ,
                                      [O_WRONLY] = ACCESS_WRITE,
                                      [O_RDWR] = ACCESS_READ | ACCESS_WRITE,
                                      [O_ACCMODE] = ACCESS_READ | ACCESS_WRITE};
    const bool truncates = upcall->file.flags & O_TRUNC;
    int rc = fs_lookup(unchecked, place_of(upcall), &upcall->request.answer.inode);
    if (rc == 0 && S_ISDIR(upcall->request.answer.inode.mode))
        return -EISDIR;
    if (rc < 0 || !S_ISREG(upcall->request.answer.inode.mode) ||
        inode_is_protected_file(&upcall->request.answer.inode))
        return rc < 0 ? rc : -E_LOOK_UP_AGAIN;

    struct caller caller;
    caller_init(&caller, upcall->request.who.pid, upcall->request.who.uid);
    struct fs_call call = *unchecked;
    call.identity = &caller.identity;
    rc = access_check(&call, &upcall->request.answer.inode,
                      access[upcall->file.flags & O_ACCMODE] | (truncates ? ACCESS_WRITE : 0));
    if (rc == -EACCES && !caller.known)
        rc = -E_LOOK_UP_AGAIN; /* the kernel knows the caller's groups */
    if (rc == 0 && truncates)
        rc = fs_truncate(&call, &upcall->request.answer.inode, 0);
    caller_destroy(&caller);
    return rc;
}

static int create(struct upcall *upcall, const struct fs_call *call)
{
    const int rc = upcall_perform(upcall, call);
    return rc == -EEXIST && !(upcall->file.flags & O_EXCL) ? open_existing(upcall, call) : rc;
}

static void reply_create(struct upcall *upcall)
{
    const struct target target = {.tree = upcall->target.tree,
                                  .ino = upcall->request.answer.inode.ino};
    reply_entry(upcall, &target, CACHE_SECONDS, &(struct fuse_file_info){.keep_cache = 1});
}

static void reply_unnamed(struct upcall *upcall)
{
    struct nodes *nodes = &upcall->server->cache.nodes;
    const struct target target = {upcall->target.tree, upcall->request.answer.inode.ino, NODE_INODE,
                                  0, false};
    reply_create(upcall);
    nodes_mark(nodes, nodes_find(nodes, &target), NODE_IS_UNNAMED, 0);
}

static void on_tmpfile(fuse_req_t req, fuse_ino_t dir, mode_t mode)
{
    static const struct upcall_type type = {.reply = reply_unnamed};
    upcall_serve(req, &type,
                 &(struct upcall){.request.op = {FS_MAKE_UNNAMED, .mode = mode}, .node = dir});
}

static void on_create(fuse_req_t req, fuse_ino_t parent, const char *name, mode_t mode,
                      struct fuse_file_info *file)
{
    static const struct upcall_type type = {.body = create, .reply = reply_create};
    if (upcall_opcode(req) == PROTOCOL_TMPFILE) {
        on_tmpfile(req, parent, mode);
        return;
    }
    upcall_serve(req, hidden_claims(req, parent, name) ? &hidden_create : &type,
                 &(struct upcall){.request.op = {.code = FS_MAKE, .name = name, .mode = mode},
                                  .node = parent,
                                  .file = *file});
}

static int link_inode(struct upcall *upcall, const struct fs_call *call)
{
    const int rc = upcall_resolve_other(upcall);
    upcall->request.op.flags =
        nodes_flags(&upcall->server->cache.nodes, upcall->other_node) & NODE_IS_UNNAMED;
    return rc < 0 ? rc : upcall_perform(upcall, call);
}

static void on_link(fuse_req_t req, fuse_ino_t node, fuse_ino_t parent, const char *name)
{
    static const struct upcall_type type = {.body = link_inode, .reply = reply_with_entry};
    upcall_serve(req, &type,
                 &(struct upcall){.request.op = {.name = name, .code = FS_LINK},
                                  .node = parent,
                                  .other_node = node});
}

static void on_unlink(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    static const struct upcall_type type = {.reply = NULL};
    upcall_serve(req, &type,
                 &(struct upcall){.request.op = {.code = FS_REMOVE, .name = name}, .node = parent});
}

static int remove_directory(struct upcall *upcall, const struct fs_call *call)
{
    const int rc = moves_admit_change(upcall, call, place_of(upcall), place_of(upcall));
    return rc < 0 ? rc : upcall_perform(upcall, call);
}

static void on_rmdir(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    static const struct upcall_type type = {.body = remove_directory};
    upcall_serve(req, &type,
                 &(struct upcall){.request.op = {.code = FS_REMOVE, .name = name, .mode = S_IFDIR},
                                  .node = parent});
}

static int rename_name(struct upcall *upcall, const struct fs_call *call)
{
    struct inval_queue *invals = upcall_invals(upcall);
    const struct place from = {upcall->node, name_of(upcall->request.op.name)};
    const struct place to = {upcall->other_node, name_of(upcall->request.op.other_name)};
    int rc = upcall_resolve_other(upcall);
    if (rc == 0)
        rc = moves_admit_change(upcall, call, from, to);
    if (rc == 0)
        rc = upcall_perform(upcall, call);
    if (rc == 0)
        rc = inval_follow_rename(invals, from, to);
    return rc == 0 && (upcall->request.op.flags & RENAME_EXCHANGE)
               ? inval_follow_rename(invals, to, from)
               : rc;
}

static enum caller_answer crosses_directories(const struct upcall *upcall)
{
    return upcall->node != upcall->other_node ? CALLER_YES : CALLER_NO;
}

static int attempt_own_rename(struct upcall *upcall)
{
    upcall->target.kind = NODE_INODE; /* it may start from the hidden name */
    return upcall_run(upcall, moves_own_rename);
}

static void on_rename(fuse_req_t req, fuse_ino_t parent, const char *name, fuse_ino_t new_parent,
                      const char *new_name, unsigned int flags)
{
    static const struct upcall_type type = {.body = rename_name,
                                            .holds_renames = crosses_directories};
    static const struct upcall_type own = {.attempt = attempt_own_rename};
    upcall_serve(
        req, upcall_is_refresh(req) ? &own : &type,
        &(struct upcall){
            .request.op = {.name = name, .other_name = new_name, .flags = flags, .code = FS_RENAME},
            .node = parent,
            .other_node = new_parent});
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
