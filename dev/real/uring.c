/* The io_uring back end.
 *
 * 1. At most RING_ENTRIES requests are in the kernel, so neither ring can overflow. The others stay
 *    in the waiting queue.
 * 2. No file or buffer is registered. The kernel tears a ring down long after its process has died,
 *    and a registered file would keep the device locked until then.
 * 3. The ring's own descriptor is the event descriptor: it is readable while a completion is
 *    queued.
 */
#include "dev/real/backend.h"

#include "base/util.h"

#include <assert.h>
#include <errno.h>
#include <liburing.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    RING_ENTRIES = 128,
    SHORTAGE_PAUSE_US = 1000
};

struct uring {
    struct backend backend;
    struct io_uring ring;
    uint32_t in_ring;
};

static void prepare(struct io_uring_sqe *entry, int fd, struct dev_request *request)
{
    if (request->progress < 0) {
        io_uring_prep_nop(entry);
    } else if (request->opcode == DEV_FLUSH) {
        io_uring_prep_fsync(entry, fd, IORING_FSYNC_DATASYNC);
    } else {
        const struct io_span span = backend_next_span(request);
        if (request->opcode == DEV_READ)
            io_uring_prep_read(entry, fd, span.data, span.bytes, span.offset);
        else
            io_uring_prep_write(entry, fd, span.data, span.bytes, span.offset);
        if (request->opcode == DEV_WRITE_SYNC)
            entry->rw_flags = RWF_DSYNC;
    }
    io_uring_sqe_set_data(entry, request);
}

/* Starts what fits and, with `wait`, sleeps in the same system call. A signal may end the sleep. */
static void start(struct uring *uring, bool wait)
{
    while (uring->in_ring < RING_ENTRIES && uring->backend.waiting.first) {
        struct io_uring_sqe *entry = io_uring_get_sqe(&uring->ring);
        assert(entry);
        prepare(entry, uring->backend.fd, request_queue_pop(&uring->backend.waiting));
        uring->in_ring++;
    }
    for (; wait || io_uring_sq_ready(&uring->ring) > 0; wait = false) {
        const int result = io_uring_submit_and_wait(&uring->ring, wait);
        if (result == -EAGAIN || result == -ENOMEM || result == -EBUSY) {
            (void)usleep(SHORTAGE_PAUSE_US);
        } else if (result < 0 && result != -EINTR) {
            /* The kernel may still write to any buffer in flight, so none can be handed back. */
            (void)fprintf(stderr, "lapsefs: io_uring has failed: %s\n", strerror(-result));
            abort();
        }
    }
}

/* Nothing here cancels a request. The kernel does, if the request needs a worker thread and the
 * host allows no more threads. Blocking is then better than failing. */
static bool advance(const struct backend *backend, struct dev_request *request, int result)
{
    if (result != -ECANCELED)
        return backend_advance(backend, request, result);
    backend_run_blocking(backend, request);
    return true;
}

/* Takes only the completions that were queued on entry, so that a fast device cannot hold the
 * caller for ever. */
static uint32_t reap(struct uring *uring)
{
    uint32_t completed = 0;
    struct io_uring_cqe *entry;
    for (unsigned ready = io_uring_cq_ready(&uring->ring);
         ready > 0 && io_uring_peek_cqe(&uring->ring, &entry) == 0; ready--) {
        struct dev_request *request = io_uring_cqe_get_data(entry);
        const int result = entry->res;
        io_uring_cqe_seen(&uring->ring, entry);
        uring->in_ring--;
        if (advance(&uring->backend, request, result)) {
            backend_complete(request);
            completed++;
        } else {
            request_queue_push(&uring->backend.waiting, request);
        }
    }
    return completed;
}

static uint32_t uring_poll(struct backend *backend, bool wait)
{
    struct uring *uring = CONTAINER_OF(backend, struct uring, backend);
    uint32_t completed = reap(uring);
    while (wait && completed == 0 && (uring->in_ring > 0 || backend->waiting.first)) {
        start(uring, true);
        completed = reap(uring);
    }
    start(uring, false);
    return completed;
}

static void uring_close(struct backend *backend)
{
    struct uring *uring = CONTAINER_OF(backend, struct uring, backend);
    assert(uring->in_ring == 0 && !backend->waiting.first);
    io_uring_queue_exit(&uring->ring);
    free(uring);
}

static int check_usable(const struct io_uring *ring)
{
    /* This feature came with the plain read and write operations, in Linux 5.6. */
    if (!(ring->features & IORING_FEAT_RW_CUR_POS))
        return -ENOSYS;
    /* A seccomp filter can allow the set-up and deny the use. */
    return syscall(SYS_io_uring_enter, ring->ring_fd, 0, 0, 0, NULL, 0) < 0 ? -errno : 0;
}

int uring_open(struct backend **out)
{
    struct uring *uring = calloc(1, sizeof(*uring));
    if (!uring)
        return -ENOMEM;
    int result = io_uring_queue_init(RING_ENTRIES, &uring->ring, 0);
    if (result < 0) {
        free(uring);
        return result;
    }
    uring->backend = (struct backend){
        .name = "io_uring",
        .event_fd = uring->ring.ring_fd,
        .poll = uring_poll,
        .close = uring_close,
    };
    result = check_usable(&uring->ring);
    if (result < 0)
        uring_close(&uring->backend);
    else
        *out = &uring->backend;
    return result;
}
