/* A world: one simulated device, the engine mounted on it, and what it should hold.
 *
 * 1. `versions` has the model as of every commit from the last durable one on.
 * 2. A crash makes a new world and leaves the old one running. Mounting the new one must find one
 *    of those versions, whole.
 * 3. Everything follows from the seed. Looking at crashes does not change the run that they are of.
 */
#ifndef TESTS_SIM_WORLD_H
#define TESTS_SIM_WORLD_H

#include "tests/sim/rig.h"
#include "tests/sim/verdict.h"
#include "tests/sim/workload.h"
#include "txn/state.h"

#include <inttypes.h>

struct version {
    uint64_t seq;
    struct model *model;
};

/* What happened, summed over worlds, so that a test can show that it reached what it claims. */
struct census {
    uint64_t crashes;
    uint64_t crashes_in_recovery;
    uint64_t crashes_without_parity;
    uint64_t calls;
    uint64_t commits;
    uint64_t spills;
    uint64_t conflicts;
    uint64_t deadlocks;
    uint64_t refusals_for_space;
    uint64_t checkpoints;
    uint64_t evictions;
    uint64_t log_laps;
    uint64_t growths;
    uint64_t scrubs;
    uint64_t upgrades_in_checkpoint;
    uint64_t failed_stores;
    uint64_t table_levels; /* the most seen, as are those of the free space tree */
    uint64_t space_levels;
};

struct world {
    const struct profile *profile;
    struct census *census;
    struct random random;
    struct sim *sim;
    struct settings settings;
    bool faulty; /* faults are being injected, so calls may fail for them */
    bool mounted;
    struct fs fs;
    char report[sizeof(struct error)]; /* the engine's last */

    struct version *versions;
    size_t version_count;
    uint64_t promised_seq; /* no crash may lose a commit up to this one */
    int64_t now;           /* of the last request */
};

/* Both give a world that is not mounted, with settings chosen by the seed. */
struct world *world_create(const struct profile *profile, uint64_t seed, struct census *census);
struct world *world_crash(struct world *world, enum sim_crash crash, uint64_t seed);
void world_destroy(struct world *world);

int world_try_mount(struct world *world, struct error *error);
void world_mount(struct world *world);
void world_unmount(struct world *world);

/* The model as of this commit, and as of the latest. */
struct model *world_model_at(const struct world *world, uint64_t seq);
struct model *world_model(const struct world *world);
/* Takes over the model as that of the latest commit. */
void world_record(struct world *world, struct model *model);
/* The commits up to `seq` have been acknowledged. */
void world_promise(struct world *world, uint64_t seq);

/* Tries a request as a transaction of its own, and checks the outcome against the model.
 * *needs_seq is what to await. */
struct outcome world_attempt(struct world *world, const struct script *script, uint32_t flags,
                             struct retry_state *retry, uint64_t *needs_seq);
/* A plain call, driven to its end. */
int world_request(struct world *world, struct script *script);
int world_call(struct world *world, struct op op);

/* Whether the error is the engine's right, whatever the model says. `txn` is the call's. */
bool world_excuses(struct world *world, const struct txn *txn, int rc);
void world_compare(struct outcome got, struct outcome wanted, const char *what);

#endif
