#include "mount/upcall/serve.h"

#include "mount/upcall/atime.h"
#include "mount/upcall/interrupt.h"
#include "mount/upcall/moves.h"
#include "mount/upcall/stand_in.h"
#include "mount/upcall/times.h"
#include "mount/upcall/transact.h"
#include "mount/upcall/twin.h"
#include "mount/upcall/unwritten.h"

#include <errno.h>

static int attempt_once(struct upcall *upcall)
{
    if (!nodes_resolve(&upcall->server->cache.nodes, upcall->node, &upcall->target))
        return -E_NO_INODE;
    const struct upcall_type *type = upcall->type = stand_in_choose_type(upcall);
    upcall->request.op.ino = upcall->target.ino;
    if (upcall->target.twin)
        return twin_refuse(upcall);
    if (interrupt_is_due(upcall))
        return -EINTR;
    const int restarted = moves_await_restart(upcall);
    if (restarted < 0)
        return restarted;
    if (type->attempt)
        return type->attempt(upcall);
    return upcall_run(upcall, type->body ? type->body : upcall_perform);
}

static void tell_of_format(struct server *server)
{
    if (!server->told_of_format)
        volume_report(
            &server->fs.engine.volume,
            "refused an access control list or a chattr flag, which format 1 cannot hold; "
            "`lapsefs upgrade` turns them on");
    server->told_of_format = true;
}

static int attempt(struct request *request)
{
    struct upcall *upcall = upcall_of(request);
    struct view *counted = upcall->counted;
    upcall->counted = NULL;
    if (counted)
        counted->parked_calls--;
    const int rc = attempt_once(upcall);
    gate_leave(request->id, &upcall->gate);
    moves_note_attempt(upcall, rc);
    times_note_attempt(upcall);
    if (rc == 0 && upcall->type->is_access)
        atime_note_read(upcall);
    if (rc == -E_OLD_FORMAT)
        tell_of_format(upcall->server);
    view_tree_release(tree_of(counted));
    return rc == -EROFS && engine_is_shut_down(&upcall->server->fs.engine) ? -EIO : rc;
}

static int commit(struct request *request, struct txn *txn)
{
    return upcall_commit(upcall_of(request), txn);
}

/* A killed caller is not kept waiting for the log, but it is for the invalidations. */
static int await(struct request *request, int durable)
{
    struct upcall *upcall = upcall_of(request);
    const struct inval_queue *outside = view_invals_outside(&upcall->server->cache, upcall->held);
    if (durable == -E_WAIT && interrupt_is_fatal(upcall)) {
        request->answer.result = -EIO; /* which nobody lives to see, so no loss counts as told */
        durable = 0;
    }
    if (gate_await(request->id, &upcall->gate) < 0)
        return -E_WAIT;
    if (!inval_has_sent(outside, upcall->tree_ticket))
        return upcall_await_invals(upcall, outside);
    if (upcall->hold && !hold_release(&upcall->hold))
        return -E_WAIT;
    if (upcall->held && !inval_has_sent(&upcall->held->tree.invals, upcall->view_ticket))
        return upcall_await_invals(upcall, &upcall->held->tree.invals);
    return durable;
}

/* The end of a view must wake the calls in it, whatever they wait for. */
static void park(struct request *request)
{
    struct upcall *upcall = upcall_of(request);
    if (upcall->req)
        interrupt_allow(upcall);
    if (!request->is_done)
        upcall->counted = upcall->held ? upcall->held : upcall_view(upcall);
    if (upcall->counted) {
        upcall->counted->parked_calls++;
        view_tree_hold(&upcall->counted->tree);
    }
}

static void reply(struct request *request)
{
    struct upcall *upcall = upcall_of(request);
    struct server *server = upcall->server;
    const struct upcall_type *type = upcall->type;
    assert(!upcall->counted);
    if (type->reply && (request->answer.result == 0 || type->replies_to_errors))
        type->reply(upcall);
    else
        (void)fuse_reply_err(upcall->req, -request->answer.result);
    if (upcall->is_commit)
        histogram_add(&server->commit_ns, engine_now_ns(&server->fs.engine) - request->arrived_ns);
    if (upcall->held)
        txn_abandon(upcall->held->txn, &request->retry);
    view_tree_release(tree_of(upcall->held));
    if (upcall->hold)
        hold_abandon(&upcall->hold);
    probe_release(upcall->probe);
    if (upcall->file.writepage)
        unwritten_answered(upcall);
}

void upcall_serve(fuse_req_t req, const struct upcall_type *type, struct upcall *upcall)
{
    static const struct request_maker fuse = {sizeof(*upcall), attempt, commit, await, park, reply};
    struct server *server = fuse_req_userdata(req);
    const struct fuse_ctx *context = fuse_req_ctx(req);
    struct request *request = &upcall->request;
    upcall->server = server;
    upcall->req = req;
    upcall->type = type;
    upcall->fsetid = server->fsetid;
    request->id = server->unique;
    request->maker = &fuse;
    /* Some kernels name whoever set off a write-back, who need not have made the change. */
    if (!upcall->file.writepage)
        request->who = (struct credentials){context->uid, context->gid, context->pid, NULL};
    request->op.umask = context->umask;
    request->retry.is_caller_dying = interrupt_is_caller_dying;
    if (server->stopping) {
        request->answer.result = -ENOTCONN;
        request->is_done = true;
    }
    requests_submit(&server->requests, request);
}

void upcall_serve_in_place(struct upcall *upcall)
{
    static const struct request_maker in_place = {0, attempt, commit, await, park, reply};
    assert(!upcall->req && upcall->type->reply && upcall->type->replies_to_errors);
    upcall->request.maker = &in_place;
    requests_submit(&upcall->server->requests, &upcall->request);
}
