/* Requests about attributes: an inode's, and the store's. */
#include "mount/ops/ops.h"

#include "fs/stream.h"
#include "mount/caller/open_intent.h"
#include "mount/ops/hidden.h"
#include "mount/ops/setid.h"
#include "mount/upcall/protocol.h"
#include "mount/upcall/unwritten.h"

#include <errno.h>

enum {
    BYTES_PER_FILE = 256 /* about what an empty file takes */
};

/* Reading an empty file sends no READ, but asks for its size through the open file. A run that does
 * so to its own log has read the log. */
static int load_and_note_read(struct upcall *upcall, const struct fs_call *call)
{
    const struct view *view = upcall_view(upcall);
    const int rc = upcall_load(upcall, call);
    if (rc < 0 || !upcall->through_file || !view || !run_has_output(view->run, upcall->target.ino))
        return rc;
    const struct item *first;
    return txn_peek(call->txn, stream_of_data(call, &upcall->request.answer.inode).base, &first);
}

/* The kernel asks the same of a directory that the path only passes through. */
static int check_test_of_directory(struct upcall *upcall, const struct open_intent *intent)
{
    if (!intent->writes || intent->path_at == 0)
        return 0;
    const struct probe_question question = {
        PROBE_PATH, .address = intent->path_at, .dir_fd = intent->dir_fd,
        .follows_link = intent->follows_link, .ino = upcall->request.answer.inode.ino};
    uint64_t is_last = false;
    if (upcall_probe(upcall, question, &is_last) == -E_WAIT)
        return -E_WAIT;
    return is_last ? -EPERM : 0;
}

static int check_open_of_file(struct upcall *upcall, struct open_intent intent)
{
    if (intent.flags_at != 0) {
        const struct probe_question question = {PROBE_WORD, .address = intent.flags_at,
                                                .size = sizeof(uint64_t)};
        uint64_t flags = O_RDONLY;
        if (upcall_probe(upcall, question, &flags) == -E_WAIT)
            return -E_WAIT;
        intent = open_intent_of_flags(flags);
    }
    const bool is_immutable = upcall->request.answer.inode.flags & INODE_IMMUTABLE;
    return (is_immutable ? intent.writes : intent.rewrites) ? -EPERM : 0;
}

/* The kernel does not know chattr's flags, and sends no OPEN. But it keeps no attributes of an
 * inode that has them, so it asks for those to check an open, which fails if the answer does. */
static int check_open(struct upcall *upcall)
{
    const struct inode *inode = &upcall->request.answer.inode;
    if (!inode_restricts_access(inode) || upcall->through_file ||
        caller_is_daemon(upcall->request.who.pid))
        return 0;
    struct system_call call;
    const int seen = upcall_system_call(upcall, &call);
    if (seen < 0)
        return seen == -E_WAIT ? seen : 0;
    const struct open_intent intent = open_intent_of(&call);
    return S_ISDIR(inode->mode) ? check_test_of_directory(upcall, &intent)
                                : check_open_of_file(upcall, intent);
}

/* tar --sparse takes a file with no blocks for one hole, and does not read it. */
static int attempt_getattr(struct upcall *upcall)
{
    if (upcall->target.kind != NODE_INODE) {
        upcall->request.answer.inode = hidden_inode(&upcall->target);
        return 0;
    }
    if (upcall_is_refresh(upcall->req))
        return upcall_peek(upcall, upcall_load);
    int rc = unwritten_is_fetching(upcall) ? upcall_await_invals(upcall, upcall_invals(upcall))
                                           : upcall_run(upcall, load_and_note_read);
    if (rc == 0)
        rc = check_open(upcall);
    if (rc < 0 || upcall->apart_ticket != 0 ||
        !unwritten_may_fill(upcall->server, upcall->node, &upcall->request.answer.inode))
        return rc;
    return unwritten_fetch(upcall, 0, upcall->request.answer.inode.size);
}

static void on_getattr(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file)
{
    static const struct upcall_type type = {.attempt = attempt_getattr, .reply = reply_with_attr};
    static const struct upcall_type statx = {.attempt = attempt_getattr, .reply = reply_with_statx};
    upcall_serve(req, upcall_opcode(req) == PROTOCOL_STATX ? &statx : &type,
                 &(struct upcall){.request.op = {.code = FS_GET_ATTRIBUTES},
                                  .node = node,
                                  .through_file = file != NULL});
}

/* The kernel takes the new size from the answer. A notice that is still on its way may then raise
 * that to the old one. */
static int prepare_resize(struct upcall *upcall, const struct fs_call *call)
{
    struct sizes *sizes = nodes_sizes(&upcall->server->cache.nodes, upcall->node);
    if (sizes && upcall_invals(upcall)->running) {
        sizes_release(sizes);
        sizes_note_lost(sizes, upcall_invals(upcall),
                        size_range_of(upcall->request.answer.inode.size));
    }
    const int rc = setid_drop_capabilities(upcall, call);
    setid_clear(upcall, call, SETID_CONTENT);
    return rc;
}

static int set_attributes(struct upcall *upcall, const struct fs_call *call)
{
    const uint32_t flags = upcall->request.op.flags;
    int rc = upcall_load(upcall, call);
    if (rc == 0 && (flags & FS_SET_SIZE))
        rc = prepare_resize(upcall, call);
    if (rc < 0)
        return rc;
    if (flags == 0 || (flags & (FS_SET_UID | FS_SET_GID)))
        setid_clear(upcall, call, flags == 0 ? SETID_EMPTY : SETID_OWNER);
    return fs_perform_on_inode(call, &upcall->request.op, &upcall->request.answer);
}

/* 0 only if nothing at all is set. */
static uint32_t set_flags_of(int valid)
{
    static const struct {
        int fuse;
        uint32_t own;
    } flags[] = {
        {FUSE_SET_ATTR_MODE, FS_SET_MODE},
        {FUSE_SET_ATTR_UID, FS_SET_UID},
        {FUSE_SET_ATTR_GID, FS_SET_GID},
        {FUSE_SET_ATTR_SIZE, FS_SET_SIZE},
        {FUSE_SET_ATTR_ATIME, FS_SET_ATIME},
        {FUSE_SET_ATTR_MTIME, FS_SET_MTIME},
        {FUSE_SET_ATTR_ATIME_NOW, FS_SET_ATIME_NOW},
        {FUSE_SET_ATTR_MTIME_NOW, FS_SET_MTIME_NOW},
    };
    uint32_t own = valid != 0 ? FS_SET_CTIME : 0;
    for (size_t i = 0; i < ARRAY_COUNT(flags); i++)
        own |= valid & flags[i].fuse ? flags[i].own : 0;
    return own;
}

static int attempt_refresh(struct upcall *upcall)
{
    return upcall_peek(upcall, upcall_load);
}

static void on_setattr(fuse_req_t req, fuse_ino_t node, struct stat *attr, int valid,
                       struct fuse_file_info *file)
{
    (void)file;
    static const struct upcall_type type = {.body = set_attributes, .reply = reply_with_attr};
    static const struct upcall_type refresh = {.attempt = attempt_refresh,
                                               .reply = reply_with_attr};
    const struct fs_attributes wanted = {attr->st_mode,           attr->st_uid,  attr->st_gid,
                                         (uint64_t)attr->st_size, attr->st_atim, attr->st_mtim};
    upcall_serve(req, upcall_is_refresh(req) ? &refresh : &type,
                 &(struct upcall){.request.op = {.code = FS_SET_ATTRIBUTES,
                                                 .flags = set_flags_of(valid),
                                                 .attributes = wanted},
                                  .node = node});
}

/* What was deleted just before should show as free. */
static int attempt_statfs(struct upcall *upcall)
{
    return upcall->server->fs.engine.reclaiming ? wait_for(upcall_waits(upcall), WAIT_REAPER, 0)
                                                : 0;
}

/* It is only an estimate, so it does not make a 32-bit program's statfs overflow. */
static uint64_t free_files(uint64_t used, uint64_t available_blocks)
{
    const uint64_t files = available_blocks * (BLOCK_BYTES / BYTES_PER_FILE);
    return used <= INT32_MAX ? min_u64(files, UINT32_MAX - used) : files;
}

static void reply_statfs(struct upcall *upcall)
{
    const struct engine *engine = &upcall->server->fs.engine;
    const uint64_t capacity = ckpt_capacity_blocks(&engine->ckpt);
    const uint64_t available = min_u64(ckpt_available_blocks(&engine->ckpt), capacity);
    const uint64_t used = ckpt_used_blocks(&engine->ckpt);
    const uint64_t blocks = max_u64(ckpt_usable_blocks(&engine->ckpt), used + available);
    const uint64_t files = free_files(engine_object_count(engine), available);
    const struct statvfs stat = {
        .f_bsize = BLOCK_BYTES,
        .f_frsize = BLOCK_BYTES,
        .f_blocks = blocks,
        .f_bfree = blocks - used,
        .f_bavail = available,
        .f_files = engine_object_count(engine) + files,
        .f_ffree = files,
        .f_favail = files,
        .f_namemax = DIR_NAME_BYTES_MAX,
    };
    (void)fuse_reply_statfs(upcall->req, &stat);
}

static void on_statfs(fuse_req_t req, fuse_ino_t node)
{
    static const struct upcall_type type = {.attempt = attempt_statfs, .reply = reply_statfs};
    upcall_serve(req, upcall_opcode(req) == PROTOCOL_SYNCFS ? &OPS_SYNCFS : &type,
                 &(struct upcall){.node = node});
}

void ops_add_attributes(struct fuse_lowlevel_ops *ops)
{
    ops->getattr = on_getattr;
    ops->setattr = on_setattr;
    ops->statfs = on_statfs;
}
