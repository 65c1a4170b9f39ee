/* Whether a commit can be taken now.
 *
 * A commit pays at once for the blocks that its checkpoint will need, so that running out of space
 * is its own error and never a later one. One that does not grow the live data may use half of the
 * reserve, which is why deleting and overwriting still work on a full store. An urgent one
 * may use seven eighths, and does not wait for a checkpoint to bound the log or memory.
 */
#ifndef TXN_ADMIT_H
#define TXN_ADMIT_H

#include "txn/state.h"

struct demand {
    uint64_t blocks;      /* taken now */
    uint64_t debt;        /* taken by later checkpoints */
    int64_t growth_bytes; /* of the live data */
    uint64_t ring_bytes;
    uint64_t segments; /* that it changes */
};

/* Each returns 0 when the commit can be taken: by the engine, and by the device and the log. */
int admit_pace(const struct txn *txn);
int admit_demand(struct txn *txn, const struct demand *demand);

#endif
