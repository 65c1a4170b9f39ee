/* External values: whole blocks of file data that a commit writes once, to their final place. */
#ifndef TXN_PAYLOAD_H
#define TXN_PAYLOAD_H

#include "txn/state.h"

/* Gives the external writes their blocks, and fills the transfers. */
int payload_prepare(struct txn *txn, uint64_t count);
void payload_start(struct txn *txn);
void payload_undo(struct txn *txn);

#endif
