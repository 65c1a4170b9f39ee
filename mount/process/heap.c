#include "mount/process/heap.h"

#include "base/util.h"

#include <malloc.h>
#include <sys/mman.h>
#include <unistd.h>

#define HUGE_PAGE_BYTES (2 * MIB)
#define SMALL_HEAP_BYTES (8 * MIB) /* a small store keeps small pages */
#define GROWTH_BYTES_MAX (32 * MIB)
#define OWN_BYTES (12 * MIB) /* the program, its buffers and its transfers */

/* A step that is filled is resident before it is used. So a small memory= gets none. */
#define FILL_BYTES_MIN (16 * MIB)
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

/* From the far end, to meet the allocator instead of racing it for each page. This changes no byte,
 * and just fails if the heap has shrunk meanwhile, or before Linux 5.14. */
static void *fill(void *context)
{
    const struct heap *heap = context;
    uint8_t *at = round_down(heap->fill_to, HUGE_PAGE_BYTES) - HUGE_PAGE_BYTES;
    while (at >= heap->fill_from && madvise(at, HUGE_PAGE_BYTES, MADV_POPULATE_WRITE) == 0)
        at -= HUGE_PAGE_BYTES;
    return NULL;
}

static void start_filling(struct heap *heap, uint8_t *end)
{
    if (heap->has_filler && pthread_tryjoin_np(heap->filler, NULL) != 0)
        return;
    heap->fill_from = heap->end;
    heap->fill_to = end;
    heap->has_filler = pthread_create(&heap->filler, NULL, fill, heap) == 0;
}

void heap_follow(struct heap *heap, uint64_t now_ns)
{
    uint8_t *end = sbrk(0);
    if (end > heap->end && end > heap->start + SMALL_HEAP_BYTES) {
        uint8_t *from = round_down(heap->start + SMALL_HEAP_BYTES, (uint64_t)sysconf(_SC_PAGESIZE));
        (void)madvise(from, (size_t)(end - from), MADV_HUGEPAGE);
        if (end >= heap->end + FILL_BYTES_MIN && now_ns < heap->grew_ns + QUICK_GROWTH_NS)
            start_filling(heap, end);
        heap->grew_ns = now_ns;
    }
    heap->end = end;
}

void heap_finish(struct heap *heap)
{
    if (heap->has_filler)
        (void)pthread_join(heap->filler, NULL);
    heap->has_filler = false;
}
