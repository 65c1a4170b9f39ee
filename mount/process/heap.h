/* Tuning malloc for a daemon whose heap is the file system's data.
 *
 * New memory costs more to fault in than to fill. So the heap grows in large steps and in huge
 * pages, and while it grows quickly a second thread faults each step in ahead of its use.
 * malloc itself returns only the top of the heap to the system, so the holes that a large deletion
 * leaves are given back here, at a quiet moment and a slice at a time.
 * docs/performance.md compares this with mimalloc and jemalloc.
 */
#ifndef MOUNT_PROCESS_HEAP_H
#define MOUNT_PROCESS_HEAP_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

struct heap {
    uint8_t *start;
    uint8_t *end;
    uint64_t growth_bytes;
    uint64_t set_aside;
    uint64_t grew_ns; /* when the heap last grew */

    uint64_t used;       /* bytes of data, as last told */
    uint64_t peak;       /* the most that there have been since the last trim */
    uint64_t changed_ns; /* when `used` last changed */
    uint64_t trim_ns;    /* the earliest for the next trim; 0: too little is free */
    size_t piece_bytes;  /* that the trim under way has come down to; 0: there is none */
    struct heap_piece *pieces;
    uint64_t huge_from; /* after a trim, the use at which huge pages come back; else 0 */

    bool has_prefaulter;
    pthread_t prefaulter;
    uint8_t *prefault_from; /* the prefaulter's, until it is joined */
    uint8_t *prefault_to;
};

void heap_init(struct heap *heap, uint64_t memory_limit);

/* The part of the limit that is to hold no data. A sixteenth is for the holes that eviction leaves
 * in the heap, which values of another size cannot use. */
static inline uint64_t heap_set_aside(const struct heap *heap)
{
    return heap->set_aside;
}

/* Prepares what the heap has grown by. Costs no system call if it has not. */
void heap_follow(struct heap *heap, uint64_t now_ns);

/* For a loop that is about to sleep. Gives free pages back once `used` has stayed well below its
 * peak for a while, and neither it nor `busy_ns`, the time of the last request, is recent. Returns
 * when to call it again at the latest. */
uint64_t heap_trim(struct heap *heap, uint64_t used, uint64_t busy_ns, uint64_t now_ns);

/* Waits for the second thread. */
void heap_finish(struct heap *heap);

#endif
