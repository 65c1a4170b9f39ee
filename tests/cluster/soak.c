/* soak [TRIALS [FIRST_SEED]]   runs that many trials, of each shape in turn
 * soak SHAPE SEED              runs one again, and prints all that happens in it */
#include "base/units.h"
#include "base/util.h"
#include "tests/cluster/trial.h"
#include "tests/sim/verdict.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    TRIALS_USUAL = 5000,
    TRIALS_PER_LINE = 250
};

static void print_coverage(const struct coverage *seen)
{
    printf("%" PRIu64 " trials: %" PRIu64 " commits acknowledged, %" PRIu64 " in doubt, %" PRIu64
           " rolled back; %" PRIu64 " reads on replicas, %" PRIu64 " on partial ones; %" PRIu64
           " elections, %" PRIu64 " crashes, %" PRIu64 " fetches, %" PRIu64 " wipes, %" PRIu64
           " repairs\n",
           seen->trials, seen->acknowledged, seen->in_doubt, seen->rolled_back, seen->replica_reads,
           seen->partial_reads, seen->reigns, seen->crashes, seen->fetches, seen->wipes,
           seen->repairs);
    (void)fflush(stdout);
}

int main(int argc, char **argv)
{
    const struct shape *shape = argc == 3 ? shape_named(argv[1]) : NULL;
    uint64_t trials = shape ? 1 : TRIALS_USUAL;
    uint64_t seed = 1;
    if (argc > 3 || (argc > 1 && !shape && units_parse_bytes(argv[1], &trials) < 0) ||
        (argc > 2 && units_parse_bytes(argv[2], &seed) < 0)) {
        (void)fprintf(stderr, "usage: soak [TRIALS [FIRST_SEED]], or soak SHAPE SEED\nshapes:");
        for (size_t i = 0; i < shape_count; i++)
            (void)fprintf(stderr, " %s", shapes[i].profile.name);
        (void)fprintf(stderr, "\n");
        return 2;
    }
    verdict_tracing = shape != NULL;
    for (struct coverage seen = {0}; seen.trials < trials; seed++) {
        trial_run(shape ? shape : &shapes[seed % shape_count], seed, &seen);
        if (seen.trials % TRIALS_PER_LINE == 0 || seen.trials == trials)
            print_coverage(&seen);
    }
    return 0;
}
