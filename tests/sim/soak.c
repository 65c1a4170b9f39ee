/* soak [STATES [FIRST_SEED]]   runs seeded scenarios until that many crash states are examined
 * soak PROFILE SEED            runs one again, and prints all that happens in it */
#include "base/monotonic.h"
#include "tests/sim/scenario.h"

enum {
    STATES_USUAL = 1000000,
    STATES_PER_LINE = 50000
};

static bool parse(const char *text, uint64_t *number)
{
    char *end;
    *number = strtoull(text, &end, 10);
    return *text >= '0' && *text <= '9' && *end == '\0';
}

static void print_census(const struct census *census, uint64_t start_ns)
{
    printf("%" PRIu64 " crash states (%" PRIu64 " during recovery), %" PRIu64 " calls, %" PRIu64
           " commits, %" PRIu64 " checkpoints, %" PRIu64 " s\n",
           census->crashes, census->crashes_in_recovery, census->calls, census->commits,
           census->checkpoints, (monotonic_ns() - start_ns) / NS_PER_S);
    (void)fflush(stdout);
}

static void soak(uint64_t states, uint64_t first_seed)
{
    const uint64_t start_ns = monotonic_ns();
    struct census census = {0};
    for (uint64_t seed = first_seed; census.crashes < states; seed++) {
        const uint64_t lines = census.crashes / STATES_PER_LINE;
        for (size_t i = 0; i < profile_count; i++) {
            if (seed % profiles[i].soak_one_in == 0)
                scenario_run(&profiles[i], seed, &census);
        }
        if (census.crashes / STATES_PER_LINE > lines || census.crashes >= states)
            print_census(&census, start_ns);
    }
}

int main(int argc, char **argv)
{
    const struct profile *profile = argc == 3 ? profile_named(argv[1]) : NULL;
    uint64_t states = STATES_USUAL;
    uint64_t seed = 1;
    if (argc > 3 || (argc > 1 && !profile && !parse(argv[1], &states)) ||
        (argc > 2 && !parse(argv[2], &seed))) {
        (void)fprintf(stderr, "usage: soak [STATES [FIRST_SEED]], or soak PROFILE SEED\nprofiles:");
        for (size_t i = 0; i < profile_count; i++)
            (void)fprintf(stderr, " %s", profiles[i].name);
        (void)fprintf(stderr, "\n");
        return 2;
    }
    verdict_tracing = profile != NULL;
    if (profile)
        scenario_run(profile, seed, &(struct census){0});
    else
        soak(states, seed);
    return 0;
}
