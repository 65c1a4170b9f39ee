#include "mount/process/heap.h"

#include "base/util.h"

#include <assert.h>
#include <malloc.h>
#include <sys/mman.h>
#include <unistd.h>

#define HUGE_PAGE_BYTES (2 * MIB)
#define SMALL_HEAP_BYTES (8 * MIB) /* a small store keeps small pages */
#define GROWTH_BYTES_MAX (32 * MIB)
#define OWN_BYTES (12 * MIB) /* the program, its buffers and its transfers */

/* Prefaulted pages are resident before they hold data, so the small steps of a small memory= are
 * not prefaulted. */
#define PREFAULT_BYTES_MIN (16 * MIB)
#define QUICK_GROWTH_NS (250 * NS_PER_MS)

void heap_init(struct heap *heap, uint64_t memory_limit)
{
    /* Transfers come and go by the megabyte, and mapping each afresh would fault it in again. */
    const uint64_t growth = min_u64(memory_limit / 32, GROWTH_BYTES_MAX);
    (void)mallopt(M_MMAP_THRESHOLD, (int)(2 * MIB + growth / 4));
    (void)mallopt(M_TOP_PAD, (int)growth);
    (void)mallopt(M_TRIM_THRESHOLD, (int)max_u64(2 * growth, 4 * MIB));
    (void)mallopt(M_ARENA_MAX, 1);
    *heap = (struct heap){.start = sbrk(0)};
    heap->end = heap->start;
}

uint64_t heap_set_aside(uint64_t memory_limit)
{
    return min_u64(OWN_BYTES + memory_limit / 16, memory_limit / 3);
}

static uint8_t *round_down(uint8_t *at, uint64_t unit)
{
    return at - (uintptr_t)at % unit;
}

/* Prefaults from the top down, so as not to race malloc for each page. This changes no byte,
 * and just fails if the heap has shrunk meanwhile, or before Linux 5.14. */
static void *prefault(void *context)
{
    const struct heap *heap = context;
    uint8_t *at = round_down(heap->prefault_to, HUGE_PAGE_BYTES) - HUGE_PAGE_BYTES;
    while (at >= heap->prefault_from && madvise(at, HUGE_PAGE_BYTES, MADV_POPULATE_WRITE) == 0)
        at -= HUGE_PAGE_BYTES;
    return NULL;
}

static void start_prefaulting(struct heap *heap, uint8_t *end)
{
    assert(end > heap->end);
    if (heap->has_prefaulter && pthread_tryjoin_np(heap->prefaulter, NULL) != 0)
        return;
    heap->prefault_from = heap->end;
    heap->prefault_to = end;
    heap->has_prefaulter = pthread_create(&heap->prefaulter, NULL, prefault, heap) == 0;
}

void heap_follow(struct heap *heap, uint64_t now_ns)
{
    assert(heap->start);
    uint8_t *end = sbrk(0);
    if (end > heap->end && end > heap->start + SMALL_HEAP_BYTES) {
        uint8_t *from = round_down(heap->start + SMALL_HEAP_BYTES, (uint64_t)sysconf(_SC_PAGESIZE));
        (void)madvise(from, (size_t)(end - from), MADV_HUGEPAGE);
        if (end >= heap->end + PREFAULT_BYTES_MIN && now_ns < heap->grew_ns + QUICK_GROWTH_NS)
            start_prefaulting(heap, end);
        heap->grew_ns = now_ns;
    }
    heap->end = end;
}

void heap_finish(struct heap *heap)
{
    if (heap->has_prefaulter)
        (void)pthread_join(heap->prefaulter, NULL);
    heap->has_prefaulter = false;
}
