#include "txn/life.h"

#include "txn/lock.h"
#include "txn/nest.h"
#include "txn/payload.h"
#include "txn/spill.h"

#include <errno.h>
#include <stdlib.h>

enum {
    FIRST_WRITES = 16,
    SEGMENT_MEMORY_BYTES = 2 * SEGMENT_WEIGHT_MAX, /* typically, once it is restored */
    RESTORES_AHEAD_MIN = 4,
};

struct txn *txn_begin(struct engine *engine, uint32_t flags)
{
    assert(!(flags & TXN_LOCKING) || !(flags & (TXN_INSTANT | TXN_PLAIN | TXN_READ_ONLY)));
    assert((flags & TXN_INSTANT) || !(flags & (TXN_PLAIN | TXN_RECLAIM | TXN_REPLICA)));
    struct txn *txn = engine->spare_txn
                          ? engine->spare_txn
                          : malloc(sizeof(*txn) + FIRST_WRITES * sizeof(struct write));
    if (!txn)
        return NULL;
    engine->spare_txn = NULL;
    *txn = (struct txn){
        .engine = engine,
        .flags = flags,
        .lock_timeout_ns = engine->settings.lock_timeout_ms * NS_PER_MS,
    };
    if (flags & TXN_INSTANT) {
        txn->snapshot.seq = engine->wal.totals.seq;
    } else {
        changeset_init(&txn->changes, &engine->private_memory);
        history_open(&engine->history, &txn->snapshot, engine->wal.totals.seq);
    }
    changeset_lend(&txn->changes, txn->first_writes, FIRST_WRITES);
    if (flags & TXN_LOCKING)
        lock_enlist(txn);
    return txn;
}

void txn_share_snapshot(struct txn *txn, struct txn *other)
{
    assert((txn->flags & TXN_READ_ONLY) && txn->changes.reads.count == 0 && !txn->is_over);
    assert(txn->parent == other->parent);
    history_open_beside(txn_history(txn), &txn->snapshot, &other->snapshot);
}

static void undo_prepare(struct txn *txn)
{
    for (struct write *write = changeset_first(&txn->changes); write; write = changeset_next(write))
        history_unreserve(&write->plan.room);
    spill_undo(txn);
    payload_undo(txn);
    txn->plan.prepared = false;
}

static void end_children(struct txn *txn)
{
    for (struct txn *child; (child = nest_first_child(txn));)
        txn_doom(child, txn->doom ? txn->doom : -E_TXN_OVER);
    assert(txn->nested->memory == 0);
    free(txn->nested);
    txn->nested = NULL;
}

void txn_abort(struct txn *txn)
{
    if (txn->is_over)
        return;
    txn->is_over = true;
    if (txn->plan.prepared)
        undo_prepare(txn);
    if (txn->nested)
        end_children(txn);
    lock_release_all(txn);
    changeset_clear(&txn->changes);
    idmap_free(&txn->excused);
    history_close(txn_history(txn), &txn->snapshot);
    txn->parent = NULL;
}

void txn_end(struct txn *txn)
{
    if (!txn)
        return;
    assert(!txn->retry);
    txn_abort(txn);
    if (txn->engine->spare_txn)
        free(txn);
    else
        txn->engine->spare_txn = txn;
}

void txn_doom(struct txn *txn, int error)
{
    assert(error < 0 && error != -E_WAIT);
    if (txn->doom)
        return;
    txn->doom = error;
    txn_abort(txn);
    txn->engine->conflicts += error == -EAGAIN;
    waits_wake_all(&txn->engine->volume.waits);
}

void txn_doom_before(struct engine *engine, uint64_t seq)
{
    const struct history *history = &engine->history;
    for (struct snapshot *oldest; (oldest = TAILQ_FIRST(&history->snapshots)) && oldest->seq < seq;)
        txn_doom(CONTAINER_OF(oldest, struct txn, snapshot), -E_SNAPSHOT_LOST);
}

int life_continue_step(struct txn *txn, struct retry_state *retry)
{
    assert(!txn->retry && retry && !txn->plan.prepared);
    assert(!txn->is_over || txn->doom);
    txn->retry = retry;
    txn->step_flags = 0;
    txn->gathered = KEY_MIN;
    txn->for_update = false;
    changeset_begin_step(&txn->changes);
    return txn->doom;
}

int txn_step_begin(struct txn *txn, struct retry_state *retry, uint32_t flags)
{
    store_begin_call(&txn->engine->store);
    const int rc = life_continue_step(txn, retry);
    txn->step_flags = flags;
    return rc;
}

static void expire_snapshots(struct engine *engine, const struct history *history,
                             const struct txn *spared, uint64_t bytes)
{
    struct snapshot *snapshot;
    struct snapshot *next;
    TAILQ_FOREACH_SAFE(snapshot, &history->snapshots, link, next) {
        struct txn *txn = CONTAINER_OF(snapshot, struct txn, snapshot);
        if (bytes > 0 && history->memory <= bytes)
            break;
        if (txn == spared)
            continue;
        volume_report(&engine->volume, "a transaction was ended because its snapshot kept old "
                                       "versions that took over a quarter of memory=");
        txn_doom(txn, -E_SNAPSHOT_LOST);
    }
}

/* Hands what the step has replaced to the history of the children's snapshots. */
static int keep_versions(struct txn *txn)
{
    struct changeset *set = &txn->changes;
    int rc = 0;
    for (struct write *write = set->step_writes; write && rc == 0; write = write->next_in_step)
        rc = history_reserve(&write->plan.room);
    for (struct write *write = set->step_writes; write; write = write->next_in_step) {
        if (rc == 0)
            history_record(txn->nested, write->node.key, changeset_take(set, &write->was),
                           set->step,
                           (write->conflicts_in_step ? HISTORY_CONFLICTS : 0) |
                               (txn->step_flags & TXN_STEP_JOINS ? 0 : HISTORY_PLAIN),
                           &write->plan.room);
        history_unreserve(&write->plan.room);
    }
    expire_snapshots(txn->engine, txn->nested, NULL, life_pin_limit(txn->engine));
    return rc;
}

int txn_step_end(struct txn *txn, int result)
{
    assert(txn->retry);
    if (txn->nested && result >= 0 && nest_first_child(txn) && keep_versions(txn) < 0)
        result = -ENOMEM;
    if (result == -E_WAIT && txn->copies_reads && (txn->flags & TXN_INSTANT))
        txn_keep_segments(txn); /* its commit will need them, whatever it has copies of */
    if (result < 0)
        changeset_undo_step(&txn->changes);
    else
        changeset_keep_step(&txn->changes);
    if (txn->victim) {
        result = -EDEADLK;
        txn_doom(txn->victim, result);
        txn->victim = NULL;
    }
    if (txn->wishes.size > 0 && result != -E_WAIT)
        lock_abandon(txn, txn->retry);
    txn->retry->has_waited |= result == -E_WAIT;
    txn->retry = NULL;
    txn->step_flags = 0;
    txn->is_scattered = txn->copies_reads = false;
    return result;
}

void txn_read_scattered(struct txn *txn)
{
    assert(txn->retry);
    txn->is_scattered = true;
    txn->copies_reads = txn->retry->has_waited;
}

/* What arrives is pinned for two attempts, and must fit in the part of memory that is kept free. */
static bool is_reading_enough(const struct engine *engine)
{
    const uint64_t bytes = (uint64_t)engine->ckpt.demand_restores * SEGMENT_MEMORY_BYTES +
                           engine->ckpt.loading_blocks * BLOCK_BYTES;
    return bytes >= max_u64(engine->settings.memory_bytes / 32,
                            (uint64_t)RESTORES_AHEAD_MIN * SEGMENT_MEMORY_BYTES);
}

bool txn_look_ahead(struct txn *txn)
{
    if (txn->is_scattered && is_reading_enough(txn->engine))
        return false;
    if (txn->flags & TXN_INSTANT)
        return true;
    if (txn->doom || txn_awaits_lock(txn, txn->retry))
        return false;
    txn->step_flags |= TXN_STEP_UNTRACKED;
    return true;
}

int txn_run_untracked(struct txn *txn, int (*part)(void *context), void *context)
{
    assert(txn->retry);
    const uint32_t flags = txn->step_flags;
    txn->step_flags |= TXN_STEP_UNTRACKED;
    const int rc = part(context);
    txn->step_flags = flags;
    return rc;
}

bool txn_is_caller_dying(const struct txn *txn)
{
    return txn->retry->is_caller_dying && txn->retry->is_caller_dying(txn->retry);
}

void txn_abandon(struct txn *txn, const struct retry_state *retry)
{
    lock_abandon(txn, retry);
}

int life_check_size(struct txn *txn)
{
    const struct engine *engine = txn->engine;
    const uint64_t limit = engine->settings.memory_bytes / 2;
    if (txn->flags & TXN_PLAIN)
        return 0;
    uint64_t memory = 0; /* a child fails in place of the ancestors that it would add to */
    for (const struct txn *level = txn; level; level = level->parent)
        memory += level->changes.memory;
    /* Together they have the same limit, but a small one is not what made them exceed it. */
    if (memory > limit || (engine->private_memory > limit && memory > limit / 64))
        txn_doom(txn, -ENOMEM);
    else if (txn->changes.whole_blocks > engine->volume.blocks)
        txn_doom(txn, -ENOSPC);
    return txn->doom;
}

uint64_t life_pin_limit(const struct engine *engine)
{
    return engine->settings.memory_bytes / 4;
}

void life_expire_snapshots(struct engine *engine, const struct txn *spared, uint64_t bytes)
{
    expire_snapshots(engine, &engine->history, spared, bytes);
}
