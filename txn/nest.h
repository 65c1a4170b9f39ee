/* Nested transactions. A parent is to its children what the store is to any other transaction.
 *
 * 1. A child's snapshot is the number of one of its parent's steps. While it is open, the parent's
 *    steps hand what they replace to a history of the parent's own.
 * 2. A key that the parent had not written by then is read from the parent's snapshot.
 * 3. What a child reads, its ancestors have read, even if it aborts: they may act on its outcome.
 *    So their snapshots can move only where the child cannot tell.
 * 4. A child's commit is one step of its parent. The parent's other steps are as plain calls to it.
 * 5. The end of a parent dooms its children.
 */
#ifndef TXN_NEST_H
#define TXN_NEST_H

#include "txn/state.h"

/* Whether it is `ancestor`, or a descendant of it. */
static inline bool nest_is_within(const struct txn *txn, const struct txn *ancestor)
{
    while (txn && txn != ancestor)
        txn = txn->parent;
    return txn != NULL;
}

/* Whether its reads are shared locks. Those of a read-only child are its ancestor's. */
static inline bool nest_locks_reads(const struct txn *txn)
{
    while (txn->parent && (txn->flags & TXN_READ_ONLY))
        txn = txn->parent;
    return txn->flags & TXN_LOCKING;
}

/* The open children, by the age of their snapshots. */
static inline struct txn *nest_first_child(const struct txn *txn)
{
    return txn->nested ? CONTAINER_OF(TAILQ_FIRST(&txn->nested->snapshots), struct txn, snapshot)
                       : NULL;
}

static inline struct txn *nest_next_sibling(const struct txn *txn)
{
    return CONTAINER_OF(TAILQ_NEXT(&txn->snapshot, link), struct txn, snapshot);
}

#endif
