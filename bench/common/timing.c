#include "bench/common/timing.h"

#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/util.h"
#include "bench/common/program.h"

void timing_add(struct timing *timing, uint64_t start_ns, uint64_t end_ns)
{
    if (timing->count == timing->capacity) {
        timing->capacity = timing->capacity ? 2 * timing->capacity : 4096;
        timing->samples = reallocarray(timing->samples, timing->capacity, sizeof(*timing->samples));
        if (!timing->samples)
            err(EXIT_FAILURE, "cannot keep %zu samples", timing->capacity);
    }
    timing->samples[timing->count++] = (struct timing_sample){start_ns, end_ns};
}

void timing_merge(struct timing *into, struct timing *from)
{
    for (size_t i = 0; i < from->count; i++)
        timing_add(into, from->samples[i].start_ns, from->samples[i].end_ns);
    timing_release(from);
}

static uint64_t latency_ns(const struct timing_sample *sample)
{
    return sample->end_ns - sample->start_ns;
}

static int compare_latency(const void *a, const void *b)
{
    return (latency_ns(a) > latency_ns(b)) - (latency_ns(a) < latency_ns(b));
}

/* The nearest-rank percentile of sorted samples. */
static double latency_us(const struct timing *timing, uint64_t per_mille)
{
    const uint64_t rank = div_round_up(timing->count * per_mille, 1000);

    return (double)latency_ns(&timing->samples[rank - 1]) / NS_PER_US;
}

void timing_print_latency(struct timing *timing)
{
    if (timing->count == 0)
        return;
    qsort(timing->samples, timing->count, sizeof(*timing->samples), compare_latency);
    printf(", \"p50_us\": %.1f, \"p99_us\": %.1f, \"p999_us\": %.1f", latency_us(timing, 500),
           latency_us(timing, 990), latency_us(timing, 999));
}

void timing_print_timeline(const struct timing *timing, uint64_t origin_ns, uint64_t step_ms)
{
    const uint64_t step_ns = step_ms * NS_PER_MS;
    uint64_t last_ns = origin_ns;

    for (size_t i = 0; i < timing->count; i++)
        last_ns = max_u64(last_ns, timing->samples[i].end_ns);

    const size_t steps = (size_t)((last_ns - origin_ns) / step_ns) + 1;
    uint64_t *counts = program_allocate(steps, sizeof(*counts));

    for (size_t i = 0; i < timing->count; i++)
        counts[excess_u64(timing->samples[i].end_ns, origin_ns) / step_ns]++;
    printf(", \"timeline\": [");
    for (size_t i = 0; i < steps; i++)
        printf("%s%" PRIu64, i ? ", " : "", counts[i]);
    printf("]");
    free(counts);
}

void timing_release(struct timing *timing)
{
    free(timing->samples);
    *timing = (struct timing){0};
}
