#include "mount/twin.h"

#include "mount/request.h"

#include <errno.h>

/* The waiting call may hold the very directory that the stale name is in, as link(2) does. */
#define WAIT_NS_MAX NS_PER_S
#define RESTART_NS (100 * NS_PER_MS)

static bool is_restarted(const struct request *request)
{
    const struct server *server = request->server;
    for (uint32_t i = 0; i < TWIN_RESTARTS; i++) {
        const struct twin_restart *call = &server->twin_restarts.calls[i];
        if (call->pid == request->pid && call->uid == request->uid &&
            server->fs.engine.volume.now_ns < call->until_ns)
            return true;
    }
    return false;
}

bool twin_reply(struct request *request)
{
    if (!lane_has_old_name(request_lane(request), request->inode.ino))
        return false;
    const enum caller_answer renaming = caller_is_renaming(request->pid);
    if (renaming == CALLER_NO || (renaming == CALLER_UNKNOWN && is_restarted(request)))
        return false;

    const struct target twin = {
        .view = request->target.view, .ino = request->inode.ino, .twin = true};
    struct fuse_entry_param entry;
    if (!reply_fill_entry(request, &twin, &request->inode, &entry)) {
        (void)fuse_reply_err(request->req, ENOMEM);
        return true;
    }
    entry.entry_timeout = 0;
    if (renaming == CALLER_UNKNOWN)
        entry.attr_timeout = 0;
    if (fuse_reply_entry(request->req, &entry) < 0)
        nodes_forget(request->server, entry.ino, 1);
    return true;
}

int twin_refuse(struct request *request)
{
    struct engine *engine = &request->server->fs.engine;
    const uint64_t deadline_ns = request->arrived_ns + WAIT_NS_MAX;
    if (lane_has_old_name(request_lane(request), request->target.ino) &&
        engine->volume.now_ns < deadline_ns) {
        (void)wait_until(request_waits(request), deadline_ns);
        return request_await_lane(request, request_lane(request));
    }
    struct twin_restarts *restarts = &request->server->twin_restarts;
    restarts->calls[restarts->next++ % TWIN_RESTARTS] =
        (struct twin_restart){request->pid, request->uid, engine->volume.now_ns + RESTART_NS};
    return -E_LOOK_UP_AGAIN;
}
