/* Tuning malloc for a daemon whose heap is the file system's data.
 *
 * New memory costs more to fault in than to fill. So the heap grows in large steps and in huge
 * pages, and while it grows quickly a second thread faults each step in ahead of its use.
 */
#ifndef MOUNT_PROCESS_HEAP_H
#define MOUNT_PROCESS_HEAP_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

struct heap {
    uint8_t *start;
    uint8_t *end;
    uint64_t grew_ns; /* when the heap last grew */

    bool has_prefaulter;
    pthread_t prefaulter;
    uint8_t *prefault_from; /* the prefaulter's, until it is joined */
    uint8_t *prefault_to;
};

void heap_init(struct heap *heap, uint64_t memory_limit);

/* The part of the limit that is to hold no data. A sixteenth is for the holes that eviction leaves
 * in the heap, which values of another size cannot use. */
uint64_t heap_set_aside(uint64_t memory_limit);

/* Prepares what the heap has grown by. Costs no system call if it has not. */
void heap_follow(struct heap *heap, uint64_t now_ns);

/* Waits for the second thread. */
void heap_finish(struct heap *heap);

#endif
