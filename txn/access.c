/* What others may know of a transaction, and tell it. */
#include "txn/state.h"

struct engine *txn_engine(const struct txn *txn)
{
    return txn->engine;
}

struct txn *txn_parent(const struct txn *txn)
{
    return txn->parent;
}

bool txn_is(const struct txn *txn, uint32_t flags)
{
    return txn->flags & flags;
}

int txn_error(const struct txn *txn)
{
    return txn->doom;
}

uint64_t txn_memory(const struct txn *txn)
{
    return txn->changes.memory;
}

uint64_t txn_snapshot_seq(const struct txn *txn)
{
    return txn->snapshot.seq;
}

struct key txn_conflict(const struct txn *txn)
{
    return txn->conflict;
}

void txn_blame(struct txn *txn, struct key key)
{
    txn->conflict = key;
}

struct txn_outcome txn_outcome(const struct txn *txn)
{
    assert(txn->is_over);
    return (struct txn_outcome){txn->seq, txn->needs_seq, txn->plan.changes, txn->plan.spills};
}

void txn_set_lock_timeout(struct txn *txn, uint64_t timeout_ns)
{
    txn->lock_timeout_ns = timeout_ns;
}

void txn_read_for_update(struct txn *txn)
{
    assert(txn->retry);
    txn->for_update = true;
}

void txn_watch(struct txn *txn, struct key key)
{
    txn->watched = key;
}

void txn_credit_space(struct txn *txn, uint64_t bytes)
{
    txn->space_credit += bytes;
}

void txn_mark_unseen(struct txn *txn)
{
    assert(txn->flags & TXN_INSTANT);
    txn->flags |= TXN_UNSEEN;
}

void txn_set_nosync(struct txn *txn, bool nosync)
{
    txn->flags = nosync ? txn->flags | TXN_NOSYNC : txn->flags & ~(uint32_t)TXN_NOSYNC;
}

void txn_set_raft_meta(struct txn *txn, const uint8_t *bytes, uint32_t length)
{
    assert(length <= SUPER_RAFT_BYTES_MAX);
    txn->raft_meta = bytes;
    txn->raft_meta_length = length;
}

void txn_set_object_count(struct txn *txn, uint64_t objects)
{
    assert(txn->flags & TXN_REPLICA);
    txn->objects_total = objects;
}
