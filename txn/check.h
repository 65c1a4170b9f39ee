/* Asserting the invariants of the engine and of all its parts, between turns. For the simulators.
 */
#ifndef TXN_CHECK_H
#define TXN_CHECK_H

#include "txn/engine.h"

/* `with_items` adds a pass over every item in memory. */
void engine_check(const struct engine *engine, bool with_items);

#endif
