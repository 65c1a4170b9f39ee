#include "mount/request.h"

#include "mount/in_use.h"
#include "mount/interrupt.h"
#include "mount/unwritten.h"

#include <errno.h>
#include <stdlib.h>

#define LOOK_AGAIN_NS (50 * NS_PER_US)
#define LOOK_AT_MOST_NS (5 * NS_PER_S)

struct fs_call request_call(const struct request *request, struct txn *txn)
{
    struct fs_call call = {.txn = txn, .uid = request->uid, .gid = request->gid};
    (void)clock_gettime(CLOCK_REALTIME, &call.now);
    return call;
}

void request_hold_view(struct request *request, struct view *view)
{
    if (request->view || !view)
        return;
    request->view = view;
    view->references++;
}

int request_step(struct request *request, struct view *view, const struct fs_identity *identity,
                 uint32_t flags, request_body_fn *body)
{
    if (!view->open)
        return -E_TXN_OVER;
    struct fs_call call = request_call(request, view->txn);
    call.identity = identity;
    view_fill_call(view, &call);
    request_hold_view(request, view);
    int rc = txn_step_begin(view->txn, &request->retry, flags);
    if (rc == 0)
        rc = body(request, &call);
    if (rc == 0 && !(flags & TXN_STEP_UNTRACKED))
        rc = in_use_check_step(request, view);
    return txn_step_end(view->txn, run_note_step(request, view, rc));
}

void request_note_conflict(const struct request *request, struct view *view)
{
    struct caller caller;
    caller_init(&caller, request->pid, request->uid);
    struct fs_call call = request_call(request, view->txn);
    call.identity = &caller.identity;
    call.trail = &view->trail;
    view->conflict.size = 0;
    (void)changes_conflict_for(&call, &view->conflict);
    caller_destroy(&caller);
}

/* Waiting for a lock with the kernel's lock on renames held would make plain renames wait for a
 * transaction. A caller that may hold it waits only for a moment. */
static bool must_not_wait(struct request *request)
{
    static const uint64_t waits_ns[] = {[CALLER_YES] = 0, [CALLER_UNKNOWN] = 250 * NS_PER_MS};
    struct engine *engine = &request->server->fs.engine;
    if (request->nowait_ns == 0) {
        const struct operation *operation = request->operation;
        const enum caller_answer holds =
            operation->holds_renames ? operation->holds_renames(request) : CALLER_NO;
        request->nowait_ns =
            holds == CALLER_NO ? UINT64_MAX : engine->volume.now_ns + waits_ns[holds];
    }
    if (engine->volume.now_ns >= request->nowait_ns)
        return true;
    (void)wait_until(request_waits(request), request->nowait_ns);
    return false;
}

static int run_in_view(struct request *request, struct view *view, request_body_fn *body)
{
    /* A system call waits with kernel locks held, so only the mount's owner may wait longer. */
    const uint32_t flags = view->uid != 0 && view->uid != request->server->uid ? TXN_STEP_BRIEF : 0;
    int rc = request_step(request, view, NULL, flags, body);
    if (rc == -E_WAIT && txn_awaits_lock(view->txn, &request->retry) && must_not_wait(request))
        rc = request_step(request, view, NULL, flags | TXN_STEP_NOWAIT, body);
    /* A program that knows nothing of locks may ignore the error, and must not then commit. */
    if (rc == -ETIMEDOUT)
        txn_doom(view->txn, rc);
    return rc;
}

int request_run(struct request *request, request_body_fn *body)
{
    struct view *view = request->target.view;
    if (request->target.kind != NODE_INODE)
        return -EPERM;
    if (view)
        return run_in_view(request, view, body);

    struct fs *fs = &request->server->fs;
    struct txn *txn = txn_begin(&fs->engine, TXN_INSTANT | TXN_PLAIN);
    if (!txn)
        return -ENOMEM;
    (void)txn_step_begin(txn, &request->retry, 0);
    const struct fs_call call = request_call(request, txn);
    int rc = txn_step_end(txn, body(request, &call));
    struct fs_observer observer;
    if (rc == 0)
        rc = fs_commit(fs, txn, &request->retry, runs_observer(request, &observer));
    if (rc == 0)
        durability_committed(request, txn);
    txn_end(txn);
    return rc;
}

int request_peek(struct request *request, request_body_fn *body)
{
    struct view *view = request->target.view;
    if (!view)
        return request_run(request, body);
    return request_step(request, view, NULL, TXN_STEP_UNTRACKED, body);
}

int request_system_call(const struct request *request, struct system_call *call)
{
    struct engine *engine = &request->server->fs.engine;
    const int rc = caller_system_call(request->pid, call);
    if (rc != -EBUSY)
        return rc;
    if (engine->volume.now_ns > request->arrived_ns + LOOK_AT_MOST_NS)
        return -ENODATA;
    return wait_until(request_waits(request), engine->volume.now_ns + LOOK_AGAIN_NS);
}

bool request_is_refresh(fuse_req_t req)
{
    const struct server *server = fuse_req_userdata(req);
    return server->lanes_busy > 0 && caller_is_daemon(fuse_req_ctx(req)->pid);
}

int request_commit(struct request *request, struct txn *txn, bool sync)
{
    struct server *server = request->server;
    int rc = in_use_check_commit(request, txn);
    if (rc < 0)
        return rc;
    struct tracker tracker;
    tracker_init(&tracker, server, &server->lane);
    server->lane.committer = request->pid;
    txn_set_nosync(txn, !sync);
    rc = times_commit(request, txn, &tracker.observer);
    tracker_finish(&tracker);
    const uint64_t ticket = lane_flush(server, &server->lane);
    if (rc == 0) {
        request->is_commit = txn_outcome(txn).changes > 0;
        request->tree_ticket = ticket;
        durability_committed(request, txn);
    }
    return rc;
}

static int attempt(struct request *request)
{
    const struct operation *operation = request->operation;
    if (!nodes_resolve(&request->server->nodes, request->node, &request->target))
        return -E_NO_INODE;
    if (request->target.twin)
        return twin_refuse(request);
    if (interrupt_is_due(request))
        return -EINTR;
    return operation->attempt ? operation->attempt(request) : request_run(request, operation->body);
}

/* Returns whether the request can be answered. */
static bool advance(struct request *request)
{
    struct server *server = request->server;
    engine_unpark(&server->fs.engine, &request->parking);
    if (!request->done) {
        request->result = attempt(request);
        request->done = request->result != -E_WAIT;
        times_note_attempt(request);
    }
    if (!request->done)
        return false;
    waits_begin_attempt(request_waits(request));
    int rc = durability_is_decided(request) ? 0 : -E_WAIT;
    if (!lane_has_sent(&server->lane, request->tree_ticket))
        rc = request_await_lane(request, &server->lane);
    else if (!hold_release(&request->hold))
        rc = -E_WAIT;
    else if (request->view && !lane_has_sent(&request->view->lane, request->view_ticket))
        rc = request_await_lane(request, &request->view->lane);
    return rc == 0;
}

static void answer(struct request *request)
{
    struct server *server = request->server;
    const struct operation *operation = request->operation;
    request->result = result_errno(request->result);
    if (operation->reply && (request->result == 0 || operation->replies_to_errors))
        operation->reply(request);
    else
        (void)fuse_reply_err(request->req, -request->result);
    if (request->is_commit)
        histogram_add(&server->commit_ns, server->fs.engine.volume.now_ns - request->arrived_ns);
    if (request->view)
        txn_abandon(request->view->txn, &request->retry);
    view_release(request->view);
    hold_abandon(&request->hold);
    buffer_free(&request->out);
}

static const void *keep(uint8_t **at, const void *bytes, size_t size)
{
    if (!bytes)
        return NULL;
    *at += size;
    return memcpy(*at - size, bytes, size);
}

/* The arguments lie in libfuse's buffer, which the next request overwrites. */
static struct request *copy(const struct request *request)
{
    const size_t name_size = request->name ? strlen(request->name) + 1 : 0;
    const size_t other_size = request->other_name ? strlen(request->other_name) + 1 : 0;
    const size_t data_size = request->data && !request->done ? request->size : 0;
    struct request *kept = malloc(sizeof(*kept) + data_size + name_size + other_size);
    if (!kept)
        return NULL;
    *kept = *request;
    uint8_t *at = (uint8_t *)(kept + 1);
    kept->data = keep(&at, request->data, data_size);
    kept->name = keep(&at, request->name, name_size);
    kept->other_name = keep(&at, request->other_name, other_size);
    return kept;
}

static void on_woken(struct waiter *waiter)
{
    struct request *request = CONTAINER_OF(waiter, struct request, parking.waiter);
    TAILQ_INSERT_TAIL(&request->server->woken, request, woken_link);
}

static void park(struct request *request)
{
    interrupt_allow(request);
    request->parking.waiter.woken = on_woken;
    engine_park(&request->server->fs.engine, &request->parking);
}

void request_serve(fuse_req_t req, const struct operation *operation, struct request *request)
{
    struct server *server = fuse_req_userdata(req);
    const struct fuse_ctx *context = fuse_req_ctx(req);
    request->server = server;
    request->req = req;
    request->operation = operation;
    request->arrived_ns = server->fs.engine.volume.now_ns;
    /* Some kernels name whoever set off a write-back, who need not have made the change. */
    if (!request->file.writepage) {
        request->uid = context->uid;
        request->gid = context->gid;
        request->pid = context->pid;
    }
    request->fsetid = server->fsetid;
    request->retry.is_caller_dying = interrupt_is_caller_dying;

    if (server->stopping) {
        request->result = -ENOTCONN;
    } else if (!advance(request)) {
        struct request *kept = copy(request);
        if (kept) {
            TAILQ_INSERT_TAIL(&server->parked, kept, link);
            park(kept);
            return;
        }
        request->result = request->done ? -EIO : -ENOMEM; /* EIO: the outcome is unknown */
    }
    answer(request);
}

/* Those that are woken meanwhile wait for the next turn. */
void request_retry_woken(struct server *server)
{
    TAILQ_HEAD(, request) woken = TAILQ_HEAD_INITIALIZER(woken);
    TAILQ_CONCAT(&woken, &server->woken, woken_link);
    for (struct request *request; (request = TAILQ_FIRST(&woken));) {
        TAILQ_REMOVE(&woken, request, woken_link);
        if (!advance(request)) {
            park(request);
            continue;
        }
        TAILQ_REMOVE(&server->parked, request, link);
        answer(request);
        unwritten_answered(request);
        free(request);
    }
}
