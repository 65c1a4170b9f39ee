/* Two-phase locks on keys and ranges, held until the commit is installed.
 *
 * There is no lock table: a transaction's locks are sets of its own, and a request looks at each
 * of the other lockers. Locks only order transactions. Plain calls pass them by, so validation
 * still decides whether a commit stands.
 *
 * 1. Each call that waits has a wish, and sleeps on one transaction that is in its way.
 * 2. Whatever takes that one out of its way wakes it. So calls can sleep in a cycle only if the
 * last of them closed it, and each looks for a cycle before it sleeps.
 * 3. A transaction's locks are never in the way of its ancestors or its descendants.
 */
#ifndef TXN_LOCK_H
#define TXN_LOCK_H

#include "txn/state.h"

/* Returns 0 when no other transaction's lock is in the way. With `in_turn` it also lets earlier
 * waiters go first. -EDEADLK dooms it, or the ancestor whose lock is in the cycle, when its step
 * ends. */
int lock_wait(struct txn *txn, struct key_range range, bool exclusive, bool in_turn);
void lock_enlist(struct txn *txn);
bool lock_others_exist(const struct txn *txn);
/* It has one more lock, which may let its other calls overtake those whom that holds up. */
void lock_note_taken(struct txn *txn);
int lock_pass_to_parent(const struct txn *txn);
/* The call leaves the queue, if it is in one. */
void lock_abandon(struct txn *txn, const struct retry_state *retry);
void lock_release_all(struct txn *txn);

#endif
