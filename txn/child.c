/* Beginning a nested transaction, and committing it into its parent. */
#include "txn/lock.h"
#include "txn/nest.h"
#include "txn/read.h"

#include <errno.h>
#include <stdlib.h>

static uint32_t depth_of(const struct txn *txn)
{
    uint32_t depth = 0;
    for (; txn; txn = txn->parent)
        depth++;
    return depth;
}

int txn_begin_nested(struct txn *parent, uint32_t flags, struct txn **out)
{
    assert(!(flags & ~(uint32_t)(TXN_READ_ONLY | TXN_LOCKING)));
    assert(!(parent->flags & TXN_INSTANT) && !parent->retry && (!parent->is_over || parent->doom));
    if (parent->doom)
        return parent->doom;
    if (parent->flags & ~flags & TXN_READ_ONLY)
        return -EROFS;
    if (depth_of(parent) == TXN_DEPTH_MAX)
        return -EALREADY;
    if (!parent->nested && (parent->nested = malloc(sizeof(*parent->nested))))
        history_init(parent->nested, &parent->engine->private_memory);
    const uint32_t inherited = flags & TXN_READ_ONLY ? 0 : parent->flags & TXN_LOCKING;
    struct txn *txn = parent->nested ? txn_begin(parent->engine, flags | inherited) : NULL;
    if (!txn)
        return -ENOMEM;
    history_close(txn_history(txn), &txn->snapshot);
    txn->parent = parent;
    txn->lock_timeout_ns = parent->lock_timeout_ns;
    history_open(txn_history(txn), &txn->snapshot, txn_latest_seq(txn));
    *out = txn;
    return 0;
}

/* Starts every restore that is needed, not just one. */
static int gather(const struct txn *txn)
{
    int outcome = 0;
    for (struct write *write = changeset_first(&txn->changes); write;
         write = changeset_next(write)) {
        const struct item *item;
        const int rc = read_committed(txn->parent, write->node.key, false, &item);
        if (rc < 0 && rc != -E_WAIT)
            return rc;
        if (rc < 0)
            outcome = rc;
    }
    return outcome;
}

/* It is the child that fails, and not the parent that would outgrow these. */
static int check_room(const struct txn *txn)
{
    const struct changeset *own = &txn->changes;
    const struct changeset *parents = &txn->parent->changes;
    if (own->memory + parents->memory > txn->engine->settings.memory_bytes / 2)
        return -ENOMEM;
    return own->whole_blocks + parents->whole_blocks > txn->engine->volume.blocks ? -ENOSPC : 0;
}

static int move_write(struct txn *txn, struct write *write)
{
    struct txn *parent = txn->parent;
    const struct item *latest;
    const int rc = read_untracked(parent, write->node.key, &latest);
    assert(rc != -E_WAIT);
    if (rc < 0)
        return rc;
    write_merge(write, latest, txn->engine->merge);
    if (write_changes_nothing(write, latest))
        return 0;
    const struct write_base base = {write->rules.merge == MERGE_THREE_WAY ? latest : NULL,
                                    parent->snapshot.seq};
    return changeset_write(&parent->changes, write->node.key,
                           changeset_take(&txn->changes, &write->item), write->rules, base);
}

int txn_join(struct txn *txn)
{
    struct txn *parent = txn->parent;
    assert(parent && parent->retry && !txn_step_has_written(parent) && !txn->retry);
    int rc = check_room(txn);
    if (rc == 0)
        rc = gather(txn);
    if (rc == -E_WAIT)
        return rc;
    parent->step_flags |= TXN_STEP_JOINS;
    for (struct write *write = changeset_first(&txn->changes); write && rc == 0;
         write = changeset_next(write))
        rc = move_write(txn, write);
    if (rc == 0)
        rc = lock_pass_to_parent(txn);
    if (rc == 0)
        parent->space_credit += txn->space_credit;
    txn_abort(txn);
    return rc;
}
