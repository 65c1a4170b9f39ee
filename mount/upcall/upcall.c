#include "mount/upcall/upcall.h"

#include <errno.h>

#define LOOK_AGAIN_NS (50 * NS_PER_US)
#define LOOK_AT_MOST_NS (5 * NS_PER_S)

void upcall_hold_view(struct upcall *upcall, struct view *view)
{
    assert(!upcall->held || !view || upcall->held == view);
    if (upcall->held || !view)
        return;
    upcall->held = view;
    view_tree_hold(&view->tree);
}

void upcall_note_conflict(const struct upcall *upcall, struct view *view)
{
    struct caller caller;
    caller_init(&caller, upcall->request.who.pid, upcall->request.who.uid);
    struct fs_call call = request_call(&upcall->request, view->txn);
    call.identity = &caller.identity;
    call.trail = &view->trail;
    view->conflict.size = 0;
    (void)view_gather_trails(view);
    (void)changes_conflict_for(&call, &view->conflict);
    caller_destroy(&caller);
}

int upcall_system_call(const struct upcall *upcall, struct system_call *call)
{
    struct engine *engine = &upcall->server->fs.engine;
    const int rc = caller_system_call(upcall->request.who.pid, call);
    if (rc != -EBUSY)
        return rc;
    if (engine_now_ns(engine) > upcall->request.arrived_ns + LOOK_AT_MOST_NS)
        return -ENODATA;
    return wait_until(upcall_waits(upcall), engine_now_ns(engine) + LOOK_AGAIN_NS);
}

int upcall_probe(struct upcall *upcall, struct probe_question question, uint64_t *answer)
{
    struct server *server = upcall->server;
    question.pid = upcall->request.who.pid;
    question.uid = upcall->request.who.uid;
    question.gid = upcall->request.who.gid;
    question.device = server->cache.own_mount.device;
    if (!upcall->probe && caller_is_in_proc(question.pid))
        upcall->probe = probe_start(&question, &server->watchdog);
    const int rc = upcall->probe ? probe_answer(upcall->probe, answer) : -ENODATA;
    if (rc != -EBUSY)
        return rc;
    const uint64_t now_ns = engine_now_ns(&server->fs.engine);
    const uint64_t waited_ns = excess_u64(now_ns, upcall->request.arrived_ns);
    if (waited_ns > LOOK_AT_MOST_NS || server->stopping)
        return -ENODATA;
    return wait_until(upcall_waits(upcall), now_ns + max_u64(LOOK_AGAIN_NS, waited_ns / 8));
}

bool upcall_rules_mount(const struct upcall *upcall)
{
    const struct credentials *who = &upcall->request.who;
    struct caller caller;
    caller_init(&caller, who->pid, who->uid);
    const bool rules = (who->uid != 0 && who->uid == upcall->server->uid) ||
                       caller.identity.has_power(&caller, FS_ADMINISTER);
    caller_destroy(&caller);
    return rules && !upcall_view(upcall);
}

bool upcall_is_refresh(fuse_req_t req)
{
    const struct server *server = fuse_req_userdata(req);
    return server->cache.busy > 0 && caller_is_daemon(fuse_req_ctx(req)->pid);
}

int upcall_resolve_other(struct upcall *upcall)
{
    struct target other;
    if (!nodes_resolve(&upcall->server->cache.nodes, upcall->other_node, &other))
        return -E_NO_INODE;
    upcall->request.op.other_ino = other.ino;
    if (other.kind != NODE_INODE)
        return -EPERM;
    return other.tree == upcall->target.tree ? 0 : -EXDEV;
}

uint32_t upcall_opcode(fuse_req_t req)
{
    return ((const struct server *)fuse_req_userdata(req))->opcode;
}
