/* Replies that give the kernel something to cache, and so must be remembered. */
#include "mount/request.h"

#include "mount/endpoints.h"
#include "mount/unwritten.h"

#include <errno.h>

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
static double show(struct request *request, uint64_t node, const struct inode *inode,
                   struct stat *stat)
{
    struct server *server = request->server;
    struct sizes *sizes = node ? nodes_sizes(&server->nodes, node) : NULL;
    const uint64_t size = sizes_shown(sizes, request_lane(request), inode->size);
    reply_fill_stat(inode, stat);
    stat->st_size = (off_t)size;
    if (sizes && !request_is_refresh(request->req))
        sizes->looked_ns = server->fs.engine.volume.now_ns;
    /* So that a read at the end of a run's own log comes here: see ops_attributes.c. */
    if (request->target.view && run_has_output(request->target.view->run, inode->ino))
        return 0;
    return size != inode->size || unwritten_may_fill(server, node, inode) ? 0 : CACHE_SECONDS;
}

bool reply_fill_entry(struct request *request, const struct target *target,
                      const struct inode *inode, struct fuse_entry_param *entry)
{
    /* twin.h and endpoints.h say why these must be looked up each time. A directory has only one
     * name in the kernel, and would lose its mounts if a later lookup found another there. */
    const bool is_uncached = target->kind == NODE_INODE && !S_ISDIR(inode->mode) &&
                             (lane_has_old_name(request_lane(request), inode->ino) ||
                              (request->view && endpoint_is_one(inode)));
    *entry = (struct fuse_entry_param){
        .ino = nodes_remember(&request->server->nodes, target),
        .entry_timeout = is_uncached ? 0 : CACHE_SECONDS,
    };
    entry->attr_timeout = show(request, entry->ino, inode, &entry->attr);
    return entry->ino != 0;
}

void reply_entry(struct request *request, const struct target *target, double seconds,
                 const struct fuse_file_info *file)
{
    struct fuse_entry_param entry;
    if (!reply_fill_entry(request, target, &request->inode, &entry)) {
        (void)fuse_reply_err(request->req, ENOMEM);
        return;
    }
    if (seconds < entry.entry_timeout)
        entry.entry_timeout = seconds;
    if ((file ? fuse_reply_create(request->req, &entry, file)
              : fuse_reply_entry(request->req, &entry)) < 0)
        nodes_forget(request->server, entry.ino, 1);
}

void reply_with_entry(struct request *request)
{
    const struct target target = {.view = request->target.view, .ino = request->inode.ino};
    if (target.ino != 0)
        reply_entry(request, &target, CACHE_SECONDS, NULL);
    else /* the name is absent, which the kernel caches too */
        (void)fuse_reply_entry(request->req,
                               &(struct fuse_entry_param){.entry_timeout = CACHE_SECONDS});
}

void reply_with_attr(struct request *request)
{
    struct stat stat;
    const double seconds = show(request, request->node, &request->inode, &stat);
    nodes_mark(&request->server->nodes, request->node, NODE_HAS_ATTRS, 0);
    (void)fuse_reply_attr(request->req, &stat, times_note_attributes(request) ? seconds : 0);
}

void reply_with_bytes(struct request *request)
{
    (void)fuse_reply_buf(request->req, (const char *)request->out.bytes, request->out.size);
}
