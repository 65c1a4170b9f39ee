#include "mount/heap.h"

#include "base/util.h"

#include <malloc.h>
#include <sys/mman.h>
#include <unistd.h>

/* Faulting pages in one by one takes longer than filling them. A small store keeps small pages. */
#define SMALL_HEAP_BYTES (8 * MIB)
#define GROWTH_BYTES_MAX (64 * MIB)

void heap_init(struct heap *heap, uint64_t memory_limit)
{
    /* Transfers come and go by the megabyte, and mapping each afresh would fault it in again. */
    const uint64_t growth = min_u64(memory_limit / 32, GROWTH_BYTES_MAX);
    (void)mallopt(M_MMAP_THRESHOLD, (int)(2 * MIB + growth / 4));
    (void)mallopt(M_TOP_PAD, (int)growth);
    (void)mallopt(M_TRIM_THRESHOLD, (int)max_u64(2 * growth, 4 * MIB));
    (void)mallopt(M_ARENA_MAX, 1);
    heap->start = heap->advised_end = sbrk(0);
}

void heap_follow(struct heap *heap)
{
    uint8_t *end = sbrk(0);
    if (end > heap->advised_end && end > heap->start + SMALL_HEAP_BYTES) {
        uint8_t *from = heap->start + SMALL_HEAP_BYTES;
        from -= (uintptr_t)from % (uintptr_t)sysconf(_SC_PAGESIZE);
        (void)madvise(from, (size_t)(end - from), MADV_HUGEPAGE);
    }
    heap->advised_end = end;
}
