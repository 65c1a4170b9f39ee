/* Tuning malloc for a daemon whose heap is the file system's data. */
#ifndef MOUNT_HEAP_H
#define MOUNT_HEAP_H

#include <stdint.h>

struct heap {
    uint8_t *start;
    uint8_t *advised_end;
};

void heap_init(struct heap *heap, uint64_t memory_limit);

/* Asks for huge pages in what the heap has grown by. Costs no system call if it has not. */
void heap_follow(struct heap *heap);

#endif
