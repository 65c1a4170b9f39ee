/* A whole seeded run: several lives of one store, with crashes examined all along the way. */
#ifndef TESTS_SIM_SCENARIO_H
#define TESTS_SIM_SCENARIO_H

#include "tests/sim/world.h"

/* Adds what happened to `census`. `soak PROFILE SEED` runs it again, with a trace. */
void scenario_run(const struct profile *profile, uint64_t seed, struct census *census);

/* Destroys the world, and returns what this crash of it leaves, not yet mounted. */
struct world *scenario_restart(struct world *world, enum sim_crash crash);
/* Makes a commit that has both spilled records and a payload. */
int scenario_spill(struct world *world);
/* A store with some history, as a power cut left it: not mounted, and with a log to recover. */
struct world *scenario_prepare(const struct profile *profile, uint64_t seed, struct census *census);
/* Deletes every name, and checks that all the space comes back. */
void scenario_empty(struct world *world);

#endif
