/* Whether a commit can be taken now.
 *
 * A commit pays at once for the blocks that its checkpoint will need, so that running out of space
 * is its own error and never a later one. One that does not grow the live data may use half of the
 * reserve, which is why deleting and overwriting still work on a full store.
 */
#include "txn/parts.h"

#include <errno.h>

#define PAYLOAD_BYTES_MAX (16 * MIB) /* in flight */

int admit_pace(const struct txn *txn)
{
    const struct engine *engine = txn->engine;
    if (!volume_writable(&engine->volume))
        return -EROFS;
    const uint64_t payload_max = min_u64(PAYLOAD_BYTES_MAX, engine->settings.memory_bytes / 32);
    return ckpt_admits(&engine->ckpt) && engine->wal.payload_blocks * BLOCK_BYTES <= payload_max
               ? 0
               : -EINPROGRESS;
}

/* The answer is no only after deleted files are gone and a checkpoint has freed what it can. */
static int reclaim(struct txn *txn)
{
    struct engine *engine = txn->engine;
    if (engine->reclaiming && !(txn->flags & TXN_RECLAIM)) {
        txn->patience->checkpoint_goal = 0;
        return -EINPROGRESS;
    }
    const int rc = engine_checkpoint(engine, &txn->patience->checkpoint_goal);
    return rc < 0 ? rc : -ENOSPC;
}

int admit_demand(struct txn *txn, const struct demand *demand)
{
    struct engine *engine = txn->engine;
    struct ckpt *ckpt = &engine->ckpt;
    const bool grows = demand->growth_bytes > (int64_t)txn->space_credit;
    const uint64_t kept = grows ? ckpt->reserve : ckpt->reserve / 2;
    if (demand->blocks + demand->debt > excess_u64(ckpt_spare_blocks(ckpt), kept))
        return reclaim(txn);

    int rc = space_prepare(&ckpt->space, demand->blocks);
    if (rc < 0)
        return rc;
    rc = wal_reserve(&engine->wal, demand->ring_bytes);
    if (rc == -EINPROGRESS)
        ckpt_want_log_room(ckpt, wal_ring_blocks_for(demand->ring_bytes));
    return rc;
}
