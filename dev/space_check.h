/* The invariants of free space, for the simulators and the unit tests. */
#ifndef DEV_SPACE_CHECK_H
#define DEV_SPACE_CHECK_H

#include "dev/space.h"

/* Asserts them of the loaded regions and of the tree, on the terms of btree_check. */
void space_check(const struct space *space);

#endif
