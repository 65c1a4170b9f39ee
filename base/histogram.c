#include "base/histogram.h"

#include "base/util.h"

enum {
    STEPS = 8,
    STEP_BITS = 3
};

void histogram_add(struct histogram *histogram, uint64_t value)
{
    const uint32_t shift = (uint32_t)(63 - STEP_BITS - __builtin_clzll(value | STEPS));
    histogram->counts[(uint64_t)shift * STEPS + (value >> shift)]++;
    histogram->total++;
}

uint64_t histogram_percentile(const struct histogram *histogram, uint32_t percent)
{
    const uint64_t rank = div_round_up(histogram->total * percent, 100);
    uint64_t seen = 0;
    uint32_t bucket = 0;
    while ((seen += histogram->counts[bucket]) < rank)
        bucket++;
    return bucket < STEPS ? bucket : (uint64_t)(STEPS + bucket % STEPS) << (bucket / STEPS - 1);
}
