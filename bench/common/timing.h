/* Every timed operation of a run, and the line of JSON that sums them up. */
#ifndef BENCH_COMMON_TIMING_H
#define BENCH_COMMON_TIMING_H

#include <stddef.h>
#include <stdint.h>

struct timing_sample {
    uint64_t start_ns;
    uint64_t end_ns;
};

/* Zeroed, it is empty. */
struct timing {
    struct timing_sample *samples;
    size_t count;
    size_t capacity;
};

void timing_add(struct timing *timing, uint64_t start_ns, uint64_t end_ns);

/* Moves the samples of `from`, which is left empty. */
void timing_merge(struct timing *into, struct timing *from);

/* Prints the JSON members that give the latency percentiles, each after a comma. */
void timing_print_latency(struct timing *timing);

/* Prints the JSON members that count operations by the time from `origin_ns` to their end. */
void timing_print_timeline(const struct timing *timing, uint64_t origin_ns, uint64_t step_ms);

void timing_release(struct timing *timing);

#endif
