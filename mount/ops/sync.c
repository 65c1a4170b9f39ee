/* fsync, of a file or a directory, and syncfs. */
#include "mount/ops/ops.h"

#include "lapsefs_ioctl.h"
#include "mount/upcall/durability.h"

#include <errno.h>
#include <sys/syscall.h>

/* In a view there is nothing to do: durability comes with the commit. */
static int attempt_fsync(struct upcall *upcall)
{
    const struct view *view = upcall_view(upcall);
    if (view)
        return view->open ? txn_error(view->txn) : -E_TXN_OVER;
    struct nodes *nodes = &upcall->server->cache.nodes;
    const bool lost = nodes_flags(nodes, upcall->node) & NODE_LOST_CHANGES;
    const struct engine *engine = &upcall->server->fs.engine;
    if (!engine_is_replica(engine))
        nodes_mark(nodes, upcall->node, 0, NODE_LOST_CHANGES);
    /* What the caller has read of the file must last too, though another member made it. */
    const int rc = durability_sync(upcall, upcall->server->cluster ? engine_latest_seq(engine)
                                                                   : engine->own_seq);
    return lost || engine_is_shut_down(engine) ? -EIO : rc;
}

static void on_fsync(fuse_req_t req, fuse_ino_t node, int data_only, struct fuse_file_info *file)
{
    (void)data_only;
    (void)file;
    static const struct upcall_type type = {.attempt = attempt_fsync};
    upcall_serve(req, &type, &(struct upcall){.node = node});
}

/* The library calls syncfs before each batch, only to have mapped pages written back. */
static int attempt_syncfs(struct upcall *upcall)
{
    const struct engine *engine = &upcall->server->fs.engine;
    if (!upcall->server->cluster && engine->own_seq <= engine_durable_seq(engine))
        return 0;
    struct system_call call;
    const int seen = upcall_system_call(upcall, &call);
    if (seen == -E_WAIT)
        return seen;
    if (seen == 0 && call.number == SYS_syncfs && call.arguments[1] == LAPSEFS_SYNCFS_PAGES_ONLY)
        return 0;
    return durability_sync(upcall, engine->own_seq);
}

const struct upcall_type OPS_SYNCFS = {.attempt = attempt_syncfs};

void ops_add_sync(struct fuse_lowlevel_ops *ops)
{
    ops->fsync = on_fsync;
    ops->fsyncdir = on_fsync;
}
