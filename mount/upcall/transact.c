#include "mount/upcall/transact.h"

#include "mount/cache/tracker.h"
#include "mount/upcall/durability.h"
#include "mount/upcall/in_use.h"
#include "mount/upcall/times.h"

#include <errno.h>

int upcall_perform(struct upcall *upcall, const struct fs_call *call)
{
    return fs_perform(call, &upcall->request.op, &upcall->request.answer);
}

int upcall_load(struct upcall *upcall, const struct fs_call *call)
{
    return inode_load(call, upcall->target.ino, &upcall->request.answer.inode);
}

static int note_step(const struct upcall *upcall, struct view *view, int result)
{
    const struct run_step step = {upcall->request.who.pid, &upcall->request.answer.inode,
                                  upcall->file.writepage};
    int rc = run_note_step(view->run, &step, result);
    const bool has_written = rc == 0 && txn_step_has_written(view->txn);
    for (const struct view *above = view->parent; above && rc == 0; above = above->parent)
        rc = run_note_nested_step(above->run, &step, has_written);
    if (rc != 0 || !has_written || LIST_EMPTY(&view->children))
        return rc;
    struct run_watch watch;
    struct fs_observer *observer =
        runs_watch(&watch, &upcall->server->views.with_outputs, view->txn, step.pid);
    return observer ? txn_each_change(view->txn, TXN_IN_STEP, changes_observe, observer) : 0;
}

int upcall_announce_step(struct upcall *upcall, struct view *view, uint64_t *ticket)
{
    struct cache *cache = &upcall->server->cache;
    struct tracker tracker;
    tracker_init(&tracker, cache, &view->tree.invals);
    int rc = note_step(upcall, view, 0);
    if (rc == 0)
        rc = txn_each_change(view->txn, TXN_IN_STEP, changes_observe, &tracker.observer);
    tracker_finish(&tracker);
    *ticket = inval_flush(cache, &view->tree.invals);
    return rc;
}

int upcall_step(struct upcall *upcall, struct view *view, const struct fs_identity *identity,
                uint32_t flags, upcall_body_fn *body)
{
    if (!view->open)
        return -E_TXN_OVER;
    struct fs_call call = request_call(&upcall->request, view->txn);
    call.identity = identity;
    view_fill_call(view, &call);
    upcall_hold_view(upcall, view);
    if (run_is_in_review(view->run) && !upcall->file.writepage) /* a seal lets those through */
        flags |= TXN_STEP_UNTRACKED;
    int rc = txn_step_begin(view->txn, &upcall->request.retry, flags);
    if (rc == 0)
        rc = body(upcall, &call);
    if (rc == 0 && !(flags & TXN_STEP_UNTRACKED))
        rc = in_use_check_step(upcall, view);
    return txn_step_end(view->txn, note_step(upcall, view, rc));
}

/* Waiting for a lock with the kernel's lock on renames held would make plain renames wait for a
 * transaction. A caller that may hold it waits only for a moment. */
static bool must_not_wait(struct upcall *upcall)
{
    static const uint64_t waits_ns[] = {[CALLER_YES] = 0, [CALLER_UNKNOWN] = 250 * NS_PER_MS};
    struct engine *engine = &upcall->server->fs.engine;
    if (upcall->nowait_ns == 0) {
        const enum caller_answer holds =
            upcall->type->holds_renames ? upcall->type->holds_renames(upcall) : CALLER_NO;
        upcall->nowait_ns =
            holds == CALLER_NO ? UINT64_MAX : engine_now_ns(engine) + waits_ns[holds];
    }
    if (engine_now_ns(engine) >= upcall->nowait_ns)
        return true;
    (void)wait_until(upcall_waits(upcall), upcall->nowait_ns);
    return false;
}

static int run_in_view(struct upcall *upcall, struct view *view, upcall_body_fn *body)
{
    /* A system call waits with kernel locks held, so only the mount's owner may wait longer. */
    const uint32_t flags = view->uid != 0 && view->uid != upcall->server->uid ? TXN_STEP_BRIEF : 0;
    int rc = upcall_step(upcall, view, NULL, flags, body);
    if (rc == -E_WAIT && txn_awaits_lock(view->txn, &upcall->request.retry) &&
        must_not_wait(upcall))
        rc = upcall_step(upcall, view, NULL, flags | TXN_STEP_NOWAIT, body);
    /* A program that knows nothing of locks may ignore the error, and must not then commit. */
    if (rc == -ETIMEDOUT)
        txn_doom(view->txn, rc);
    return rc;
}

struct plain_call {
    struct upcall *upcall;
    upcall_body_fn *body;
};

static int run_plain(void *context, const struct fs_call *call)
{
    const struct plain_call *plain = context;
    return plain->body(plain->upcall, call);
}

int upcall_run(struct upcall *upcall, upcall_body_fn *body)
{
    if (upcall->target.kind != NODE_INODE)
        return -EPERM;
    struct view *view = upcall_view(upcall);
    return view ? run_in_view(upcall, view, body)
                : request_transact(&upcall->request, run_plain, &(struct plain_call){upcall, body});
}

int upcall_peek(struct upcall *upcall, upcall_body_fn *body)
{
    struct view *view = upcall_view(upcall);
    return view ? upcall_step(upcall, view, NULL, TXN_STEP_UNTRACKED, body)
                : upcall_run(upcall, body);
}

/* The kernel has made this call itself, and so keeps its own caches true. */
static int commit_plain(struct upcall *upcall, struct txn *txn)
{
    struct server *server = upcall->server;
    struct run_watch watch;
    return fs_commit(
        &server->fs, txn, &upcall->request.retry,
        runs_watch(&watch, &server->views.with_outputs, NULL, upcall->request.who.pid));
}

static int commit_tracked(struct upcall *upcall, struct txn *txn)
{
    struct cache *cache = &upcall->server->cache;
    int rc = in_use_check_commit(upcall, txn);
    if (rc == 0)
        rc = gate_enter(cache, &cache->invals, txn, upcall->request.id, &upcall->gate);
    if (rc < 0)
        return rc;
    struct tracker tracker;
    tracker_init(&tracker, cache, &cache->invals);
    tracker.digest.trail = txn_is(txn, TXN_INSTANT) ? &cache->places.hints : &upcall->held->trail;
    rc = times_commit(upcall, txn, &tracker.observer);
    tracker_finish(&tracker);
    return rc;
}

static int commit_unseen(struct upcall *upcall, struct txn *txn)
{
    struct cache *cache = &upcall->server->cache;
    cache->invals.committer = upcall->request.who.pid;
    const int rc = txn_is(txn, TXN_INSTANT) && !tracker_is_needed(cache, txn)
                       ? times_commit(upcall, txn, NULL)
                       : commit_tracked(upcall, txn);
    const uint64_t ticket = inval_flush(cache, &cache->invals);
    if (rc == 0) {
        gate_note_installed(&upcall->gate);
        upcall->is_commit = txn_outcome(txn).changes > 0;
        upcall->tree_ticket = ticket;
    }
    return rc;
}

int upcall_commit(struct upcall *upcall, struct txn *txn)
{
    assert(txn_is(txn, TXN_INSTANT) || (upcall->held && upcall->held->txn == txn));
    const int rc = txn_is(txn, TXN_PLAIN) ? commit_plain(upcall, txn) : commit_unseen(upcall, txn);
    if (rc == 0 && upcall->server->cluster)
        durability_committed(upcall, txn);
    return rc;
}
