/* A B+tree's invariants, for the simulators and the unit tests. */
#ifndef DEV_BTREE_CHECK_H
#define DEV_BTREE_CHECK_H

#include "dev/btree.h"

/* Asserts them of every node in memory, and reads none. It may be called between any two calls on
 * the tree, while nodes are being read too. It trusts a node that passed its checksum, so it is not
 * for a device that a fuzzer has forged. */
void btree_check(const struct btree *tree);

#endif
