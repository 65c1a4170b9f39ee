/* What dev/real/file.c asks of the ways to move bytes, and what those have in common.
 *
 * A request takes one or more system calls. Its `progress` is the bytes moved so far, or the
 * negative errno that ended it; one that arrives already failed must only be completed.
 */
#ifndef DEV_REAL_BACKEND_H
#define DEV_REAL_BACKEND_H

#include "dev/dev.h"

#include <stddef.h>

/* First in, first out. All zero is empty. */
struct request_queue {
    struct dev_request *first;
    struct dev_request *last;
};

static inline void request_queue_push(struct request_queue *queue, struct dev_request *request)
{
    request->next = NULL;
    if (queue->first)
        queue->last->next = request;
    else
        queue->first = request;
    queue->last = request;
}

static inline struct dev_request *request_queue_pop(struct request_queue *queue)
{
    struct dev_request *request = queue->first;
    if (request)
        queue->first = request->next;
    return request;
}

struct backend {
    const char *name;
    int event_fd;
    uint32_t (*poll)(struct backend *backend, bool wait); /* as dev_poll */
    void (*close)(struct backend *backend);

    /* Filled in by dev/real/file.c. */
    int fd;
    bool read_only;
    struct request_queue waiting; /* for the next poll to start */
};

int uring_open(struct backend **out);
int threads_open(struct backend **out);

/* The part of a read or a write that its next system call moves. */
struct io_span {
    uint8_t *data;
    uint32_t bytes;
    uint64_t offset;
};

struct io_span backend_next_span(const struct dev_request *request);

/* Accounts for a system call that gave a count or a negative errno. True if the request is over. */
bool backend_advance(const struct backend *backend, struct dev_request *request, int64_t result);

/* Does what is left of a request on the calling thread, after which it is over. */
void backend_run_blocking(const struct backend *backend, struct dev_request *request);

/* Hands a request that is over back to its owner. */
void backend_complete(struct dev_request *request);

#endif
