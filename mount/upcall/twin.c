#include "mount/upcall/twin.h"

#include "mount/upcall/reply.h"

#include <errno.h>
#include <stdlib.h>

/* The waiting call may hold the very directory that the stale name is in, as link(2) does. */
#define WAIT_NS_MAX NS_PER_S
#define RESTART_NS (100 * NS_PER_MS)

enum {
    TWIN_RESTARTS = 64
};

/* The calls that were last started again. The kernel does that only once, so their lookups must not
 * meet another twin, and need not: they look every name up anew. */
struct twins {
    struct twin_restart {
        pid_t pid;
        uint32_t uid;
        uint64_t until_ns;
    } calls[TWIN_RESTARTS];
    uint32_t next;
};

struct twins *twins_new(void)
{
    return calloc(1, sizeof(struct twins));
}

static bool is_restarted(const struct upcall *upcall)
{
    const struct server *server = upcall->server;
    for (uint32_t i = 0; i < TWIN_RESTARTS; i++) {
        const struct twin_restart *call = &server->twins->calls[i];
        if (call->pid == upcall->request.who.pid && call->uid == upcall->request.who.uid &&
            engine_now_ns(&server->fs.engine) < call->until_ns)
            return true;
    }
    return false;
}

bool twin_reply(struct upcall *upcall)
{
    if (!inval_has_old_name(upcall_invals(upcall), upcall->request.answer.inode.ino))
        return false;
    const enum caller_answer renaming = caller_is_renaming(upcall->request.who.pid);
    if (renaming == CALLER_NO || (renaming == CALLER_UNKNOWN && is_restarted(upcall)))
        return false;

    const struct target twin = {
        .tree = upcall->target.tree, .ino = upcall->request.answer.inode.ino, .twin = true};
    struct fuse_entry_param entry;
    if (!reply_fill_entry(upcall, &twin, &upcall->request.answer.inode, &entry)) {
        (void)fuse_reply_err(upcall->req, ENOMEM);
        return true;
    }
    entry.entry_timeout = 0;
    if (renaming == CALLER_UNKNOWN)
        entry.attr_timeout = 0;
    if (fuse_reply_entry(upcall->req, &entry) < 0)
        nodes_forget(&upcall->server->cache.nodes, entry.ino, 1);
    return true;
}

int twin_refuse(struct upcall *upcall)
{
    struct engine *engine = &upcall->server->fs.engine;
    const uint64_t deadline_ns = upcall->request.arrived_ns + WAIT_NS_MAX;
    if (inval_has_old_name(upcall_invals(upcall), upcall->target.ino) &&
        engine_now_ns(engine) < deadline_ns) {
        (void)wait_until(upcall_waits(upcall), deadline_ns);
        return upcall_await_invals(upcall, upcall_invals(upcall));
    }
    struct twins *restarts = upcall->server->twins;
    restarts->calls[restarts->next++ % TWIN_RESTARTS] = (struct twin_restart){
        upcall->request.who.pid, upcall->request.who.uid, engine_now_ns(engine) + RESTART_NS};
    return -E_LOOK_UP_AGAIN;
}
