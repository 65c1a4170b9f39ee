#include "txn/check.h"

#include "ckpt/check.h"
#include "store/check.h"
#include "txn/state.h"

static void check_txn(const struct txn *txn)
{
    assert(!txn->is_over && !txn->doom && !txn->retry && !txn->plan.prepared);
    assert(!(txn->flags & TXN_INSTANT) && txn->snapshot.seq <= txn->engine->wal.totals.seq);
    assert(!(txn->flags & TXN_READ_ONLY) || txn->changes.writes.count == 0);
    assert(txn->is_locker || (txn->exclusive.count == 0 && !(txn->flags & TXN_LOCKING)));
    assert(txn->wish.call <= txn->engine->lock_tickets);
    changeset_check(&txn->changes);
}

/* Between turns every transaction has a snapshot. */
static void check_txns(const struct engine *engine)
{
    uint64_t memory = 0;
    uint64_t lockers = 0;
    struct snapshot *snapshot;
    TAILQ_FOREACH(snapshot, &engine->history.snapshots, link) {
        const struct txn *txn = CONTAINER_OF(snapshot, struct txn, snapshot);
        check_txn(txn);
        memory += txn->changes.memory;
        lockers += txn->is_locker;
    }
    assert(memory == engine->private_memory);
    const struct txn *locker;
    TAILQ_FOREACH(locker, &engine->lockers, as_locker) {
        assert(locker->is_locker && locker->snapshot.open);
        lockers--;
    }
    assert(lockers == 0);
}

void engine_check(const struct engine *engine, bool with_items)
{
    assert(engine->next_id >= engine->wal.totals.next_id);
    assert(engine->own_seq <= engine->wal.totals.seq);
    waits_check(&engine->volume.waits);
    wal_check(&engine->wal);
    store_check_segments(&engine->store);
    if (with_items)
        store_check_items(&engine->store);
    history_check(&engine->history, engine->wal.totals.seq);
    ckpt_check(&engine->ckpt);
    check_txns(engine);
}
