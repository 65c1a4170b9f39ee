/* A transaction's steps, limits, doom and end. */
#ifndef TXN_LIFE_H
#define TXN_LIFE_H

#include "txn/state.h"

/* Begins a step of the same call as the last one. */
int life_continue_step(struct txn *txn, struct retry_state *retry);
/* Dooms the transaction, and returns why, if it has outgrown memory or the device. */
int life_check_size(struct txn *txn);
/* The memory that old versions may take. */
uint64_t life_pin_limit(const struct engine *engine);
/* Dooms the transactions with the oldest snapshots until old versions take at most `bytes`. */
void life_expire_snapshots(struct engine *engine, const struct txn *spared, uint64_t bytes);

#endif
