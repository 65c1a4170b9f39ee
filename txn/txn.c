/* A transaction's life: begin, steps, limits, doom and end. */
#include "txn/parts.h"

#include <errno.h>

void txn_begin(struct txn *txn, struct engine *engine, uint32_t flags)
{
    *txn = (struct txn){
        .engine = engine,
        .flags = flags,
        .lock_timeout_ns = engine->settings.lock_timeout_ms * NS_PER_MS,
    };
    if (flags & TXN_INSTANT)
        txn->snapshot.seq = engine->wal.totals.seq;
    else
        history_open(&engine->history, &txn->snapshot, engine->wal.totals.seq);
    if (flags & TXN_LOCKING)
        lock_enlist(txn);
}

void txn_end(struct txn *txn)
{
    if (txn->plan.prepared)
        commit_undo(txn);
    lock_release_all(txn);
    write_drop_all(txn);
    rangeset_clear(&txn->reads);
    idmap_free(&txn->excused);
    txn_account(txn, -(int64_t)txn->memory);
    history_close(&txn->engine->history, &txn->snapshot);
}

void txn_doom(struct txn *txn, int error)
{
    if (txn->doom)
        return;
    txn_end(txn);
    txn->doom = error;
    waits_wake_all(&txn->engine->volume.waits);
}

void txn_doom_all(struct engine *engine, int error)
{
    for (struct snapshot *snapshot; (snapshot = TAILQ_FIRST(&engine->history.snapshots));)
        txn_doom(CONTAINER_OF(snapshot, struct txn, snapshot), error);
}

int txn_step_begin(struct txn *txn, struct retry_state *retry)
{
    store_begin_call(&txn->engine->store);
    return txn_step_continue(txn, retry);
}

int txn_step_continue(struct txn *txn, struct retry_state *retry)
{
    txn->retry = retry;
    txn->step++;
    txn->gathered = KEY_MIN;
    txn->for_update = false;
    return txn->doom;
}

int txn_step_end(struct txn *txn, int result)
{
    if (result < 0)
        write_undo_step(txn);
    else
        write_keep_step(txn);
    if (result != -E_WAIT)
        txn_abandon(txn, txn->retry);
    txn->retry = NULL;
    return result;
}

void txn_account(struct txn *txn, int64_t bytes)
{
    txn->memory += (uint64_t)bytes;
    if (!(txn->flags & TXN_INSTANT))
        txn->engine->private_memory += (uint64_t)bytes;
}

int txn_check_size(struct txn *txn)
{
    const struct engine *engine = txn->engine;
    const uint64_t limit = engine->settings.memory_bytes / 2;
    if (txn->flags & TXN_PLAIN)
        return 0;
    /* Together they have the same limit, but a small one is not what made them exceed it. */
    if (txn->memory > limit || (engine->private_memory > limit && txn->memory > limit / 64))
        txn_doom(txn, -ENOMEM);
    else if (txn->external_blocks > engine->volume.blocks)
        txn_doom(txn, -ENOSPC);
    return txn->doom;
}

uint64_t txn_pin_limit(const struct engine *engine)
{
    return engine->settings.memory_bytes / 4;
}

void txn_expire_snapshots(struct engine *engine, const struct txn *spared, uint64_t bytes)
{
    struct snapshot *snapshot;
    struct snapshot *next;
    TAILQ_FOREACH_SAFE(snapshot, &engine->history.snapshots, link, next) {
        struct txn *txn = CONTAINER_OF(snapshot, struct txn, snapshot);
        if (bytes > 0 && engine->history.memory <= bytes)
            break;
        if (txn == spared)
            continue;
        volume_report(&engine->volume, "a transaction was ended because its snapshot kept old "
                                       "versions that took over a quarter of memory=");
        txn_doom(txn, -E_SNAPSHOT_LOST);
    }
}
