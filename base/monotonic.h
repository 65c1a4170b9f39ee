/* The host's steady clock, for the programs. The engine is told the time instead. */
#ifndef BASE_MONOTONIC_H
#define BASE_MONOTONIC_H

#include "base/util.h"

#include <time.h>

static inline uint64_t monotonic_ns(void)
{
    struct timespec now;
    (void)clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

#endif
