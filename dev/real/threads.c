/* The back end for hosts without io_uring: blocking system calls on a pool of threads.
 *
 * 1. The event descriptor is readable exactly while `finished` is not empty. Both change under the
 *    lock, and `any_finished` mirrors them so that an idle poll needs neither.
 * 2. A thread starts only when a request finds none free, and takes no signals.
 */
#include "dev/real/backend.h"

#include "base/util.h"

#include <assert.h>
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum {
    THREADS_MAX = 16
};

struct pool {
    struct backend backend;
    uint32_t outstanding; /* started and not yet handed back */
    uint32_t thread_count;
    pthread_t threads[THREADS_MAX];
    atomic_bool any_finished;

    pthread_mutex_t lock; /* over all that follows */
    pthread_cond_t wake;
    struct request_queue runnable;
    struct request_queue finished;
    uint32_t unfinished; /* runnable or running */
    bool closing;
};

/* Runs the first runnable request. The lock is held on entry and on return, but not meanwhile. */
static void run_one(struct pool *pool)
{
    struct dev_request *request = request_queue_pop(&pool->runnable);
    pthread_mutex_unlock(&pool->lock);
    backend_run_blocking(&pool->backend, request);
    pthread_mutex_lock(&pool->lock);

    pool->unfinished--;
    request_queue_push(&pool->finished, request);
    if (!atomic_exchange(&pool->any_finished, true))
        (void)eventfd_write(pool->backend.event_fd, 1);
}

static void *work(void *context)
{
    struct pool *pool = context;
    pthread_mutex_lock(&pool->lock);
    while (!pool->closing) {
        if (pool->runnable.first)
            run_one(pool);
        else
            pthread_cond_wait(&pool->wake, &pool->lock);
    }
    pthread_mutex_unlock(&pool->lock);
    return NULL;
}

static void add_thread(struct pool *pool)
{
    sigset_t all;
    sigset_t previous;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &previous);
    if (pthread_create(&pool->threads[pool->thread_count], NULL, work, pool) == 0)
        pool->thread_count++;
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
}

static void start(struct pool *pool)
{
    for (struct dev_request *request; (request = request_queue_pop(&pool->backend.waiting));) {
        pool->outstanding++;
        pthread_mutex_lock(&pool->lock);
        request_queue_push(&pool->runnable, request);
        if (++pool->unfinished > pool->thread_count && pool->thread_count < THREADS_MAX)
            add_thread(pool);
        /* Where the host allows no thread at all, blocking is better than failing. */
        if (pool->thread_count == 0)
            run_one(pool);
        pthread_mutex_unlock(&pool->lock);
        pthread_cond_signal(&pool->wake);
    }
}

static uint32_t reap(struct pool *pool)
{
    if (!atomic_load(&pool->any_finished))
        return 0;
    pthread_mutex_lock(&pool->lock);
    struct request_queue finished = pool->finished;
    pool->finished = (struct request_queue){0};
    atomic_store(&pool->any_finished, false);
    eventfd_t ignored;
    (void)eventfd_read(pool->backend.event_fd, &ignored);
    pthread_mutex_unlock(&pool->lock);

    uint32_t completed = 0;
    for (struct dev_request *request; (request = request_queue_pop(&finished)); completed++) {
        pool->outstanding--;
        backend_complete(request);
    }
    return completed;
}

static uint32_t pool_poll(struct backend *backend, bool wait)
{
    struct pool *pool = CONTAINER_OF(backend, struct pool, backend);
    start(pool);
    while (wait && pool->outstanding > 0 && !atomic_load(&pool->any_finished))
        (void)poll(&(struct pollfd){.fd = backend->event_fd, .events = POLLIN}, 1, -1);
    const uint32_t completed = reap(pool);
    start(pool);
    return completed;
}

static void pool_close(struct backend *backend)
{
    struct pool *pool = CONTAINER_OF(backend, struct pool, backend);
    assert(pool->outstanding == 0 && !backend->waiting.first);
    pthread_mutex_lock(&pool->lock);
    pool->closing = true;
    pthread_mutex_unlock(&pool->lock);
    pthread_cond_broadcast(&pool->wake);
    for (uint32_t i = 0; i < pool->thread_count; i++)
        pthread_join(pool->threads[i], NULL);
    pthread_cond_destroy(&pool->wake);
    pthread_mutex_destroy(&pool->lock);
    (void)close(backend->event_fd);
    free(pool);
}

int threads_open(struct backend **out)
{
    const int event_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (event_fd < 0)
        return -errno;
    struct pool *pool = malloc(sizeof(*pool));
    if (!pool) {
        (void)close(event_fd);
        return -ENOMEM;
    }
    *pool = (struct pool){
        .backend = {.name = "threads",
                    .event_fd = event_fd,
                    .poll = pool_poll,
                    .close = pool_close},
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .wake = PTHREAD_COND_INITIALIZER,
    };
    *out = &pool->backend;
    return 0;
}
