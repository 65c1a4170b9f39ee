#include "tests/sim/heap.h"

#include "tests/simdev/sim.h"

// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names
void *__real_malloc(size_t bytes);
void *__real_calloc(size_t count, size_t bytes);
void *__real_realloc(void *memory, size_t bytes);
void *__real_aligned_alloc(size_t alignment, size_t bytes);
void __real_free(void *memory);
void *__wrap_malloc(size_t bytes);
void *__wrap_calloc(size_t count, size_t bytes);
void *__wrap_realloc(void *memory, size_t bytes);
void *__wrap_aligned_alloc(size_t alignment, size_t bytes);
void __wrap_free(void *memory);

struct heap heap;

void heap_fail(uint64_t nth, uint64_t count)
{
    heap.fail_from = heap.calls + nth;
    heap.fail_count = count;
}

static bool admit(bool is_new)
{
    if (sim_is_allocating())
        return true;
    if (++heap.calls >= heap.fail_from && heap.calls - heap.fail_from < heap.fail_count)
        return false;
    heap.live += is_new;
    return true;
}

void *__wrap_malloc(size_t bytes)
{
    return admit(true) ? __real_malloc(bytes) : NULL;
}

void *__wrap_calloc(size_t count, size_t bytes)
{
    return admit(true) ? __real_calloc(count, bytes) : NULL;
}

void *__wrap_realloc(void *memory, size_t bytes)
{
    return admit(!memory) ? __real_realloc(memory, bytes) : NULL;
}

void *__wrap_aligned_alloc(size_t alignment, size_t bytes)
{
    return admit(true) ? __real_aligned_alloc(alignment, bytes) : NULL;
}

void __wrap_free(void *memory)
{
    heap.live -= memory && !sim_is_allocating();
    __real_free(memory);
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)
