/* Reading: a transaction's own writes first, then the history, then the store. */
#ifndef TXN_READ_H
#define TXN_READ_H

#include "txn/state.h"

/* The committed item that the transaction sees, without tracking the read. */
int read_committed(struct txn *txn, struct key key, bool with_value, const struct item **item);

#endif
