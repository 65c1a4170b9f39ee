/* Commits whose records are too many for the ring.
 *
 * The records go to stripes in free space, in key order. The ring gets a SPILL record for each
 * segment in each stripe, and CLAIM records for the blocks that the spilled records point at. So a
 * restart need not read the stripes, and a segment's restore reads only its own.
 */
#ifndef TXN_SPILL_H
#define TXN_SPILL_H

#include "txn/admit.h"

struct demand spill_demand(uint64_t log_bytes, uint64_t segments, uint64_t external_count);
int spill_prepare(struct txn *txn);
void spill_append(struct txn *txn);
void spill_undo(struct txn *txn);

#endif
