#include "mount/upcall/reply.h"

#include "mount/upcall/endpoints.h"
#include "mount/upcall/moves.h"
#include "mount/upcall/protocol.h"
#include "mount/upcall/times.h"
#include "mount/upcall/unwritten.h"

#include <errno.h>
#include <sys/sysmacros.h>

enum {
    SECTOR_BYTES = 512
};

void reply_fill_stat(const struct inode *inode, struct stat *stat)
{
    *stat = (struct stat){
        .st_ino = inode->ino,
        .st_mode = inode->mode,
        .st_nlink = inode->links,
        .st_uid = inode->uid,
        .st_gid = inode->gid,
        .st_rdev = S_ISDIR(inode->mode) ? 0 : inode->place,
        .st_size = (off_t)inode->size,
        .st_blksize = BLOCK_BYTES,
        .st_blocks = (blkcnt_t)(inode->blocks * (BLOCK_BYTES / SECTOR_BYTES)),
        .st_atim = inode->atime,
        .st_mtim = inode->mtime,
        .st_ctim = inode->ctime,
    };
}

/* Returns how long the kernel may keep the attributes. */
static double show(struct upcall *upcall, uint64_t node, const struct inode *inode,
                   struct stat *stat)
{
    struct server *server = upcall->server;
    struct sizes *sizes = node ? nodes_sizes(&server->cache.nodes, node) : NULL;
    const uint64_t size = sizes_shown(sizes, upcall_invals(upcall), inode->size);
    reply_fill_stat(inode, stat);
    stat->st_size = (off_t)size;
    if (sizes && !upcall_is_refresh(upcall->req))
        sizes->looked_ns = engine_now_ns(&server->fs.engine);
    /* So that an open, or a read at the end of a run's own log, comes to ops/attributes.c. */
    if (inode_restricts_access(inode) ||
        (upcall_view(upcall) && run_has_output(upcall_view(upcall)->run, inode->ino)))
        return 0;
    if (moves_expect_restart(server, node))
        return 0;
    return size != inode->size || unwritten_may_fill(server, node, inode) ? 0 : CACHE_SECONDS;
}

/* Only the real tree's nodes mean the same at the next mount. And outside a cluster, a crash frees
 * the numbers of the files that it loses, so a handle must tell such a file from its successor. One
 * with no birth time is safe only if it was on the device when this mount began. */
uint32_t reply_generation(const struct server *server, uint64_t node, const struct inode *inode)
{
    const struct engine *engine = &server->fs.engine;
    const uint32_t this_mount = (uint32_t)engine_nonce(engine) | 1;
    if (node != inode->ino)
        return this_mount;
    if (node == INODE_ROOT || engine_is_enrolled(engine))
        return 0;
    if (inode_has_btime(inode))
        return (uint32_t)(inode->btime.tv_sec ^ inode->btime.tv_nsec);
    return node >= server->first_new_ino ? this_mount : 0;
}

bool reply_fill_entry(struct upcall *upcall, const struct target *target, const struct inode *inode,
                      struct fuse_entry_param *entry)
{
    assert(inode->ino != 0);
    /* twin.h and endpoints.h say why these must be looked up each time. A directory has only one
     * name in the kernel, and would lose its mounts if a later lookup found another there. */
    const bool is_uncached = target->kind == NODE_INODE && !S_ISDIR(inode->mode) &&
                             (inval_has_old_name(upcall_invals(upcall), inode->ino) ||
                              (upcall->held && endpoint_is_one(inode)));
    *entry = (struct fuse_entry_param){
        .ino = nodes_remember(&upcall->server->cache.nodes, target),
        .entry_timeout = is_uncached ? 0 : CACHE_SECONDS,
    };
    entry->generation = reply_generation(upcall->server, entry->ino, inode);
    if (S_ISDIR(inode->mode) && entry->ino != 0)
        nodes_note_directory(&upcall->server->cache.nodes, entry->ino);
    entry->attr_timeout = show(upcall, entry->ino, inode, &entry->attr);
    return entry->ino != 0;
}

void reply_entry(struct upcall *upcall, const struct target *target, double seconds,
                 const struct fuse_file_info *file)
{
    struct fuse_entry_param entry;
    if (!reply_fill_entry(upcall, target, &upcall->request.answer.inode, &entry)) {
        (void)fuse_reply_err(upcall->req, ENOMEM);
        return;
    }
    if (seconds < entry.entry_timeout)
        entry.entry_timeout = seconds;
    if ((file ? fuse_reply_create(upcall->req, &entry, file)
              : fuse_reply_entry(upcall->req, &entry)) < 0)
        nodes_forget(&upcall->server->cache.nodes, entry.ino, 1);
}

/* A name whose event is being raised must be looked up by that call: see stand_in.h. */
static double seconds_for_name(const struct upcall *upcall)
{
    const struct events *events = cache_announcing(&upcall->server->cache);
    const char *name = upcall->request.op.name;
    return events && name && events_cued_side(events, upcall->node, name) == EVENT_FROM
               ? 0
               : CACHE_SECONDS;
}

void reply_with_entry(struct upcall *upcall)
{
    const double seconds = seconds_for_name(upcall);
    const struct target target = {.tree = upcall->target.tree,
                                  .ino = upcall->request.answer.inode.ino};
    if (target.ino != 0)
        reply_entry(upcall, &target, seconds, NULL);
    else /* the name is absent, which the kernel caches too */
        (void)fuse_reply_entry(upcall->req, &(struct fuse_entry_param){.entry_timeout = seconds});
}

/* Returns how long the kernel may keep them. */
static double show_attributes(struct upcall *upcall, struct stat *stat)
{
    const double seconds = show(upcall, upcall->node, &upcall->request.answer.inode, stat);
    nodes_mark(&upcall->server->cache.nodes, upcall->node, NODE_HAS_ATTRS, 0);
    return times_note_attributes(upcall) ? seconds : 0;
}

void reply_with_attr(struct upcall *upcall)
{
    struct stat stat;
    const double seconds = show_attributes(upcall, &stat);
    (void)fuse_reply_attr(upcall->req, &stat, seconds);
}

static struct protocol_time time_of(struct timespec time)
{
    return (struct protocol_time){time.tv_sec, (uint32_t)time.tv_nsec, 0};
}

void reply_with_statx(struct upcall *upcall)
{
    const struct inode *inode = &upcall->request.answer.inode;
    struct stat stat;
    const double seconds = show_attributes(upcall, &stat);
    const struct protocol_statx_out out = {
        .valid_seconds = (uint64_t)seconds,
        .mask = STATX_BASIC_STATS | (inode_has_btime(inode) ? STATX_BTIME : 0),
        .block_size = (uint32_t)stat.st_blksize,
        .links = inode->links,
        .uid = inode->uid,
        .gid = inode->gid,
        .mode = (uint16_t)inode->mode,
        .ino = inode->ino,
        .size = (uint64_t)stat.st_size,
        .blocks = (uint64_t)stat.st_blocks,
        .atime = time_of(inode->atime),
        .btime = time_of(inode->btime),
        .ctime = time_of(inode->ctime),
        .mtime = time_of(inode->mtime),
        .rdev_major = major(stat.st_rdev),
        .rdev_minor = minor(stat.st_rdev),
    };
    (void)fuse_reply_buf(upcall->req, (const char *)&out, sizeof(out));
}

void reply_with_bytes(struct upcall *upcall)
{
    (void)fuse_reply_buf(upcall->req, (const char *)upcall->request.answer.bytes.bytes,
                         upcall->request.answer.bytes.size);
}
