/* libraft's allocations, counted. They never fail, and the linker's --wrap does not reach them. */
#include "tests/cluster/state.h"

static int64_t live;

static void *reallocate(void *data, void *memory, size_t bytes)
{
    (void)data;
    live += !memory;
    return sim_reallocate(memory, max_u64(bytes, 1));
}

static void *allocate(void *data, size_t bytes)
{
    return reallocate(data, NULL, bytes);
}

static void *allocate_zeroed(void *data, size_t count, size_t bytes)
{
    return memset(allocate(data, count * bytes), 0, count * bytes);
}

static void release(void *data, void *memory)
{
    (void)data;
    live -= memory != NULL;
    sim_free(memory);
}

int64_t raft_heap_count(void)
{
    /* Only libraft's own I/O, which is not used, asks for aligned memory. */
    static struct raft_heap counting = {
        .malloc = allocate, .free = release, .calloc = allocate_zeroed, .realloc = reallocate};
    raft_heap_set(&counting);
    return live;
}
