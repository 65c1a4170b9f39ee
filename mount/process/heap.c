#include "mount/process/heap.h"

#include "base/util.h"

#include <assert.h>
#include <malloc.h>
#include <stdlib.h>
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

/* What a trim gives back must be faulted in again. So it is not for a little memory, nor for memory
 * that is needed again at once. */
#define TRIM_BYTES_MIN (16 * MIB)
#define TRIM_DELAY_NS NS_PER_S
#define TRIM_QUIET_NS (100 * NS_PER_MS)

enum {
    PIECES_PER_SLICE = 16
};

#define PIECE_BYTES_MAX MIB
#define PIECE_BYTES_MIN (16 * KIB)

/* Free memory that a trim has taken from malloc, so as not to be given it again. */
struct heap_piece {
    struct heap_piece *next;
};

void heap_init(struct heap *heap, uint64_t memory_limit)
{
    /* Transfers come and go by the megabyte, and mapping each afresh would fault it in again. */
    const uint64_t growth = min_u64(memory_limit / 32, GROWTH_BYTES_MAX);
    (void)mallopt(M_MMAP_THRESHOLD, (int)(2 * MIB + growth / 4));
    (void)mallopt(M_TOP_PAD, (int)growth);
    (void)mallopt(M_TRIM_THRESHOLD, (int)max_u64(2 * growth, 4 * MIB));
    (void)mallopt(M_ARENA_MAX, 1);
    *heap = (struct heap){.start = sbrk(0),
                          .growth_bytes = growth,
                          .set_aside = min_u64(OWN_BYTES + memory_limit / 16, memory_limit / 3)};
    heap->end = heap->start;
}

static uint8_t *round_down(uint8_t *at, uint64_t unit)
{
    return at - (uintptr_t)at % unit;
}

static void advise(const struct heap *heap, int advice)
{
    uint8_t *from = round_down(heap->start + SMALL_HEAP_BYTES, (uint64_t)sysconf(_SC_PAGESIZE));
    const uint8_t *end = sbrk(0);
    if (end > from)
        (void)madvise(from, (size_t)(end - from), advice);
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
        advise(heap, MADV_HUGEPAGE);
        if (end >= heap->end + PREFAULT_BYTES_MIN && now_ns < heap->grew_ns + QUICK_GROWTH_NS)
            start_prefaulting(heap, end);
        heap->grew_ns = now_ns;
    }
    heap->end = end;
}

static void follow_use(struct heap *heap, uint64_t used, uint64_t now_ns)
{
    heap->used = used;
    heap->changed_ns = now_ns;
    heap->peak = max_u64(heap->peak, used);
    if (heap->peak - used < max_u64(TRIM_BYTES_MIN, heap->peak / 8))
        heap->trim_ns = 0;
    else if (heap->trim_ns == 0)
        heap->trim_ns = now_ns + TRIM_DELAY_NS;
    if (heap->huge_from != 0 && used >= heap->huge_from) {
        advise(heap, MADV_HUGEPAGE);
        heap->huge_from = 0;
    }
}

/* False if the heap had no hole for it. A sanitizer's malloc has none, and leaves the heap empty.
 */
static bool empty_piece(struct heap *heap)
{
    const uint8_t *end = sbrk(0);
    struct heap_piece *piece = end > heap->start ? malloc(heap->piece_bytes) : NULL;
    if (!piece)
        return false;
    piece->next = heap->pieces;
    heap->pieces = piece;
    const uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);
    uint8_t *from = round_down((uint8_t *)(piece + 1) + page - 1, page);
    const uint8_t *to = round_down((uint8_t *)piece + heap->piece_bytes, page);
    if (from < to)
        (void)madvise(from, (size_t)(to - from), MADV_DONTNEED);
    heap->end = sbrk(0); /* this growth is not to be prepared for use */
    return heap->end == end && to <= end;
}

static void begin_trim(struct heap *heap)
{
    /* Or khugepaged would fill in the holes around every page that is still in use. */
    advise(heap, MADV_NOHUGEPAGE);
    heap->huge_from = heap->used + SMALL_HEAP_BYTES;
    heap->piece_bytes = PIECE_BYTES_MAX;
    (void)mallopt(M_TOP_PAD, 0);
}

/* malloc_trim would stall the loop for 30 ms or more for each 500 MB. So this allocates the holes
 * itself, the large ones first, since a piece keeps its first page. Returns whether there is more.
 */
static bool trim_slice(struct heap *heap)
{
    for (uint32_t i = 0; i < PIECES_PER_SLICE && heap->piece_bytes >= PIECE_BYTES_MIN; i++) {
        if (!empty_piece(heap))
            heap->piece_bytes /= 2;
    }
    return heap->piece_bytes >= PIECE_BYTES_MIN;
}

static void end_trim(struct heap *heap)
{
    while (heap->pieces) {
        struct heap_piece *piece = heap->pieces;
        heap->pieces = piece->next;
        free(piece);
    }
    heap->piece_bytes = 0;
    (void)mallopt(M_TOP_PAD, (int)heap->growth_bytes);
}

uint64_t heap_trim(struct heap *heap, uint64_t used, uint64_t busy_ns, uint64_t now_ns)
{
    if (used != heap->used)
        follow_use(heap, used, now_ns);
    const uint64_t quiet_ns = max_u64(heap->changed_ns, busy_ns) + TRIM_QUIET_NS;
    const uint64_t due_ns = heap->trim_ns == 0 ? UINT64_MAX : max_u64(heap->trim_ns, quiet_ns);
    if (now_ns < due_ns) {
        if (heap->piece_bytes != 0) /* it starts again later, and is quick over what it has done */
            end_trim(heap);
        return due_ns;
    }
    if (heap->piece_bytes == 0)
        begin_trim(heap);
    if (trim_slice(heap))
        return now_ns;
    end_trim(heap);
    heap->peak = used;
    heap->trim_ns = 0;
    return UINT64_MAX;
}

void heap_finish(struct heap *heap)
{
    end_trim(heap);
    if (heap->has_prefaulter)
        (void)pthread_join(heap->prefaulter, NULL);
    heap->has_prefaulter = false;
}
