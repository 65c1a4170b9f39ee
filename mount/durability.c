#include "mount/durability.h"

#include "mount/ioctl.h"

#include <errno.h>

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

void ops_add_durability(struct fuse_lowlevel_ops *ops)
{
    ops->fsync = on_fsync;
    ops->fsyncdir = on_fsync;
}

int ioctl_sync(struct request *request)
{
    struct server *server = request->server;
    const bool lost = server->lost_changes;
    server->lost_changes = lost && server->fs.engine.is_replica; /* as for fsync */
    request->needs_seq = server->fs.engine.own_seq;
    return lost ? -EIO : 0;
}

int ioctl_wait(struct request *request)
{
    struct server *server = request->server;
    struct engine *engine = &server->fs.engine;
    const struct lapsefs_ioc_wait *wait = IOCTL_ARGUMENT(request, struct lapsefs_ioc_wait);
    if (wait->reserved != 0)
        return -EINVAL;
    if (engine_durable_number(engine) >= wait->commit &&
        (!server->cluster || server->cluster->whole)) {
        request->tree_ticket = lane_flush(server, &server->lane);
        return 0;
    }
    uint64_t *deadline = &request->patience.lock_deadline_ns; /* which makes it interruptible */
    if (*deadline == 0)
        *deadline =
            engine->volume.now_ns +
            (wait->timeout_ms ? wait->timeout_ms : engine->settings.lock_timeout_ms) * NS_PER_MS;
    if (server->stopping || engine->volume.now_ns >= *deadline)
        return server->stopping ? -ENOTCONN : -ETIMEDOUT;
    wal_want(&engine->wal);
    engine->retry_ns = min_u64(engine->retry_ns, *deadline);
    return -EINPROGRESS;
}

void durability_fail_waiters(struct server *server, uint64_t seq)
{
    struct request *request;
    TAILQ_FOREACH(request, &server->parked, link) {
        if (request->done && request->needs_seq >= seq) {
            request->result = -EIO;
            request->needs_seq = 0;
        }
    }
}
