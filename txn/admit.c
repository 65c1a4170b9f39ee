#include "txn/admit.h"

#include <errno.h>

#define PAYLOAD_BYTES_MAX (16 * MIB) /* in flight */

static enum commit_priority priority_of(const struct txn *txn)
{
    const struct engine_hooks *hooks = txn->engine->hooks;
    return hooks ? hooks->priority(hooks->context, txn) : PRIORITY_ORDINARY;
}

/* With hooks there can be urgent commits, so all others leave room for them. */
static bool has_room(const struct txn *txn)
{
    struct ckpt *ckpt = &txn->engine->ckpt;
    if (!txn->engine->hooks)
        return ckpt_admits(ckpt);
    return priority_of(txn) == PRIORITY_URGENT || ckpt_admits_leaving_room(ckpt);
}

int admit_pace(const struct txn *txn)
{
    const struct engine *engine = txn->engine;
    const struct engine_hooks *hooks = txn_hooks(txn);
    if (!txn_may_commit(txn))
        return -EROFS;
    const uint64_t payload_max = min_u64(PAYLOAD_BYTES_MAX, engine->settings.memory_bytes / 32);
    if (engine->wal.payload_blocks * BLOCK_BYTES > payload_max || !has_room(txn))
        return wait_for(&txn->engine->volume.waits, WAIT_ROOM, 0);
    return hooks ? hooks->admit(hooks->context, txn) : 0;
}

/* The answer is no only after deleted files are gone and a checkpoint has freed what it can. */
static int reclaim(struct txn *txn)
{
    struct engine *engine = txn->engine;
    if (engine->reclaiming && !(txn->flags & TXN_RECLAIM)) {
        txn->retry->checkpoint_goal = 0;
        return wait_for(&engine->volume.waits, WAIT_REAPER, 0);
    }
    const int rc = engine_checkpoint(engine, &txn->retry->checkpoint_goal);
    return rc < 0 ? rc : -ENOSPC;
}

int admit_demand(struct txn *txn, const struct demand *demand)
{
    struct engine *engine = txn->engine;
    struct ckpt *ckpt = &engine->ckpt;
    const enum commit_priority priority = priority_of(txn);
    const bool grows =
        demand->growth_bytes > (int64_t)txn->space_credit && priority == PRIORITY_ORDINARY;
    uint64_t kept = grows ? ckpt->reserve : ckpt->reserve / 2;
    /* A commit that changes nothing takes only log, so a full store accepts it. */
    uint64_t for_index = demand->segments > 0 ? ckpt_index_debt(ckpt, demand->segments) : 0;
    if (priority == PRIORITY_URGENT) {
        kept = ckpt->reserve / 8;
        for_index = 0;
    }
    if (demand->blocks + demand->debt + for_index > excess_u64(ckpt_spare_blocks(ckpt), kept))
        return reclaim(txn);

    int rc = space_prepare(&ckpt->space, demand->blocks);
    if (rc < 0)
        return rc;
    rc = wal_reserve(&engine->wal, demand->ring_bytes);
    if (rc == -E_WAIT)
        ckpt_want_log_room(ckpt, wal_ring_blocks_for(demand->ring_bytes));
    return rc;
}
