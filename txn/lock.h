/* Two-phase locks on keys and ranges, held until the commit is installed.
 *
 * There is no lock table: a transaction's locks are sets of its own, and a request looks at each
 * of the other lockers. Locks only order transactions. Plain calls pass them by, so validation
 * still decides whether a commit stands.
 */
#ifndef TXN_LOCK_H
#define TXN_LOCK_H

#include "txn/state.h"

/* Returns 0 when no other transaction's lock is in the way. With `in_turn` it also lets earlier
 * waiters go first. -EDEADLK dooms it when its step ends. */
int lock_wait(struct txn *txn, struct key_range range, bool exclusive, bool in_turn);
void lock_enlist(struct txn *txn);
bool lock_others_exist(const struct txn *txn);
/* The call leaves the queue, if it is in one. */
void lock_abandon(struct txn *txn, const struct retry_state *retry);
void lock_release_all(struct txn *txn);

#endif
