/* Doubly linked queues: the BSD macros, which have more than glibc's. */
#ifndef BASE_QUEUE_H
#define BASE_QUEUE_H

#include <bsd/sys/queue.h>

#endif
