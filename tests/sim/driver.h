/* The daemon's loop, with simulated clients and a simulated clock. */
#ifndef TESTS_SIM_DRIVER_H
#define TESTS_SIM_DRIVER_H

#include "tests/sim/world.h"

/* Runs the profile's clients for this many calls, and until they have all been answered. With
 * `abruptly` it stops at the last call, whatever is under way. */
void driver_run(struct world *world, uint32_t calls, bool abruptly);
/* Runs the engine, with nobody asking for anything, until it has nothing left to do. */
void driver_idle(struct world *world);

#endif
