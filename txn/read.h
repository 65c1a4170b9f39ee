/* Reading: a transaction's own writes first, then its ancestors', then the history and the store.
 */
#ifndef TXN_READ_H
#define TXN_READ_H

#include "txn/state.h"

/* The committed item that the transaction sees, without tracking the read. */
int read_committed(struct txn *txn, struct key key, bool with_value, const struct item **item);
/* What txn_peek would give, without tracking the read. */
int read_untracked(struct txn *txn, struct key key, const struct item **item);
/* Whether a key of the range has had a conflicting change since the snapshot. Sets its conflict. */
bool read_has_changed(struct txn *txn, struct key_range range);

#endif
