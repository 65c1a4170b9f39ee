/* The engine's allocations, counted and failed on demand through the linker's --wrap. The simulated
 * device and the tests allocate with sim_reallocate, which is neither counted nor failed. */
#ifndef TESTS_SIM_HEAP_H
#define TESTS_SIM_HEAP_H

#include "tests/simdev/memory.h"

#include <string.h>

struct heap {
    int64_t live;
    uint64_t calls;
    uint64_t fail_from; /* the number of the first call that fails */
    uint64_t fail_count;
};

extern struct heap heap;

/* As sim_fail_calls. */
void heap_fail(uint64_t nth, uint64_t count);

/* The tests' own memory, freed by sim_free. */
static inline void *heap_zeroed(size_t bytes)
{
    return memset(sim_reallocate(NULL, bytes + 1), 0, bytes);
}

static inline void *heap_copy(const void *from, size_t bytes)
{
    return bytes > 0 ? memcpy(sim_reallocate(NULL, bytes), from, bytes) : NULL;
}

#endif
