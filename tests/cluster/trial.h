/* A trial: real members on simulated devices, clock and network, through a storm of faults and then
 * a calm in which they must recover. Everything follows from the shape and the seed. */
#ifndef TESTS_CLUSTER_TRIAL_H
#define TESTS_CLUSTER_TRIAL_H

#include "tests/sim/workload.h"

enum fault {
    FAULT_NETWORK = 1 << 0, /* loss, delay, reordering, repeats and closed connections */
    FAULT_PARTITION = 1 << 1,
    FAULT_CRASH = 1 << 2,   /* power cuts, kills and pauses */
    FAULT_MEMBERS = 1 << 3, /* wiped devices, removal and promotion */
    FAULT_DAMAGE = 1 << 4,
    FAULT_UPGRADE = 1 << 5,
    FAULTS_USUAL = FAULT_NETWORK | FAULT_PARTITION | FAULT_CRASH | FAULT_MEMBERS,
};

struct shape {
    struct profile profile; /* `calls` fill the founder's store before there is a cluster */
    uint32_t nodes;
    uint32_t faults;
    uint32_t storm_ms;
    uint32_t think_ms; /* the longest between a caller's calls */
};

extern const struct shape shapes[];
extern const size_t shape_count;

/* NULL if there is none. */
const struct shape *shape_named(const char *name);

/* What happened, summed over trials, so that a test can show that it reached what it claims. */
struct coverage {
    uint64_t trials;
    uint64_t acknowledged;
    uint64_t in_doubt;
    uint64_t confirmed;        /* commits that changed nothing, acknowledged */
    uint64_t unconfirmed;      /* and those that a deposed primary made */
    uint64_t numbers_lost;     /* numbers of NOSYNC commits that were rolled back */
    uint64_t leaderless_reads; /* of commits that no majority was known to hold */
    uint64_t spills;
    uint64_t refusals_for_space;
    uint64_t replica_reads;
    uint64_t partial_reads;
    uint64_t reigns;
    uint64_t rolled_back;
    uint64_t crashes;
    uint64_t crashes_in_fetch;
    uint64_t fetches; /* by members that had been complete */
    uint64_t wipes;
    uint64_t orders;
    uint64_t upgrades;
    uint64_t upgrades_refused;
    uint64_t repairs;
    uint64_t log_laps;
    uint64_t messages;
    uint64_t digest; /* of every message and its time */
};

void trial_run(const struct shape *shape, uint64_t seed, struct coverage *seen);

#endif
