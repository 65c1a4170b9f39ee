/* Counts of values in buckets an eighth of their size wide. Zeroed memory is an empty one. */
#ifndef BASE_HISTOGRAM_H
#define BASE_HISTOGRAM_H

#include <stdint.h>

enum {
    HISTOGRAM_BUCKETS = 62 * 8
};

struct histogram {
    uint64_t total;
    uint64_t counts[HISTOGRAM_BUCKETS];
};

void histogram_add(struct histogram *histogram, uint64_t value);
/* The low end of the bucket that holds this percentile; 0 if the histogram is empty. */
uint64_t histogram_percentile(const struct histogram *histogram, uint32_t percent);

#endif
