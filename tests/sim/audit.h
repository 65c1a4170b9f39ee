/* Checks of the engine's own accounts, and of the device by fsck. */
#ifndef TESTS_SIM_AUDIT_H
#define TESTS_SIM_AUDIT_H

#include "tests/sim/world.h"

/* With no client left: checkpoints, after which nothing is owed, pinned or left to reap. */
void audit_at_rest(struct world *world);
/* The device is clean by fsck, which also accounts for every block. */
void audit_device(const struct world *world);

#endif
