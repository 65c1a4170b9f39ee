#include "txn/check.h"

#include "ckpt/check.h"
#include "store/check.h"
#include "txn/nest.h"

/* What the open transactions come to. */
struct census {
    uint64_t memory;
    uint64_t lockers;
};

static void check_txn(const struct txn *txn, struct census *census)
{
    assert(!txn->is_over && !txn->doom && !txn->retry && !txn->plan.prepared);
    assert(!(txn->flags & TXN_INSTANT) && txn->snapshot.seq <= txn_latest_seq(txn));
    assert(!(txn->flags & TXN_READ_ONLY) || txn->changes.count == 0);
    assert(txn->is_locker || (txn->exclusive.count == 0 && !(txn->flags & TXN_LOCKING)));
    assert(!txn->victim && txn->wishes.size % sizeof(struct lock_wish) == 0);
    changeset_check(&txn->changes);
    census->memory += txn->changes.memory + (txn->nested ? txn->nested->memory : 0);
    census->lockers += txn->is_locker;
    if (txn->nested)
        history_check(txn->nested, txn->changes.step);
    for (const struct txn *child = nest_first_child(txn); child; child = nest_next_sibling(child)) {
        assert(child->parent == txn);
        check_txn(child, census);
    }
}

/* Between turns every transaction has a snapshot. */
static void check_txns(const struct engine *engine)
{
    struct census census = {0};
    struct snapshot *snapshot;
    TAILQ_FOREACH(snapshot, &engine->history.snapshots, link)
        check_txn(CONTAINER_OF(snapshot, struct txn, snapshot), &census);
    assert(census.memory == engine->private_memory);
    const struct txn *locker;
    TAILQ_FOREACH(locker, &engine->lockers, as_locker) {
        assert(locker->is_locker && locker->snapshot.open);
        census.lockers--;
    }
    assert(census.lockers == 0);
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
