/* Asserting all the store's invariants, between calls. */
#ifndef STORE_CHECK_H
#define STORE_CHECK_H

#include "store/store.h"

/* Each takes time by the number of those in memory. */
void store_check_segments(const struct store *store);
void store_check_items(const struct store *store);

#endif
