/* Choosing what clients ask for. */
#ifndef TESTS_SIM_WORKLOAD_H
#define TESTS_SIM_WORKLOAD_H

#include "base/random.h"
#include "tests/sim/model.h"

/* The shape of a run. profiles.c has them all. */
struct profile {
    const char *name;
    uint32_t soak_one_in; /* seeds of a soak runs it */
    uint64_t blocks;
    uint64_t log_blocks;
    uint64_t memory_bytes;
    uint32_t clients;
    uint32_t lives;          /* mounts, each of which starts from a crash of the one before */
    uint32_t calls;          /* in each life */
    uint32_t files;          /* names to choose from in a directory */
    uint32_t write_blocks;   /* the largest write */
    uint32_t reserve_blocks; /* the largest fallocate */
    uint32_t bulk_one_in;    /* requests is a batch large enough to spill; 0: none */
    uint32_t cut_one_in;     /* write boundaries gets a crash */
    bool fills;              /* ENOSPC is to be expected */
    bool grows;
    bool upgrades; /* it starts in format 1 */
    bool churns;   /* every other request replaces a file with the largest write */
    bool ails;     /* in each life but the last, some device calls or allocations fail */
};

extern const struct profile profiles[];
extern const size_t profile_count;

/* NULL if there is none. */
const struct profile *profile_named(const char *name);

/* Each has a mix of operations of its own: some faults show only while others are left out. */
struct workload {
    const struct profile *profile;
    struct random random;
    uint32_t weights[OP_CODES];
    uint64_t think_ns; /* the longest, usually, between a client's calls */
    uint32_t format;   /* of the store that the next request is for */
};

enum workload_kind {
    WORKLOAD_PLAIN,
    WORKLOAD_BATCH,
    WORKLOAD_STEP, /* of an interactive transaction */
    WORKLOAD_READ,
};

void workload_init(struct workload *workload, const struct profile *profile, uint64_t seed);
/* Makes a request that mostly makes sense in `model`. A plain one may use `handle`. */
void workload_next(struct workload *workload, enum workload_kind kind, const struct model *model,
                   struct handle handle, struct script *script);

static inline bool one_in(struct random *random, uint64_t odds)
{
    return odds > 0 && random_below(random, odds) == 0;
}

#endif
