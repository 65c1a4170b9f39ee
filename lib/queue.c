/* Queues. <lapsefs_ioctl.h> has the rules of the shared memory.
 *
 * 1. Batches lie one after another in the memory, and start again at its beginning when they reach
 *    its end. They are reaped in order, so the oldest one bounds the free part.
 * 2. Once the program has asked for the descriptor, the queue is always either asking to be woken
 *    or holding an unread byte that says that it was.
 */
#include "lib/connection.h"
#include "lib/encoding.h"

#include <poll.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <time.h>

enum {
    SMALL_BATCH_BYTES = 2048, /* `depth` of these always fit */
    CACHE_LINE_BYTES = 64,
    US_PER_MS = 1000,
    SPIN_US = 400,      /* a wait that is shorter than this is not worth the cost of waking */
    LOOK_EVERY_MS = 10, /* for the daemon's death, by a program that never waits */
};

/* A batch in flight. */
struct flight {
    struct lapsefs_op *ops;
    size_t count;
    void *tag;
    uint32_t at;
    uint32_t size;
};

struct lapsefs_queue {
    struct connection connection;
    int fd;          /* that it was opened through */
    int write_error; /* why that cannot write, or 0 */
    unsigned flags;  /* of every batch */
    pid_t pid;
    bool is_dead;
    bool *is_polled; /* points to `polled`, for the call that has only a const queue */
    bool polled;
    uint64_t looked_ms;
    bool waits_are_long; /* the last was over SPIN_US */

    struct lapsefs_queue_ring *ring; /* the start of the memory, or NULL */
    uint32_t bytes;
    uint32_t first_at; /* where the batches begin */
    uint32_t next_at;
    uint32_t depth;
    uint32_t mask; /* of an entry's number */
    uint32_t submitted;
    uint32_t reaped;
    struct flight flights[];
};

#define LOAD(field) __atomic_load_n(&(field), __ATOMIC_SEQ_CST)
#define STORE(field, value) __atomic_store_n(&(field), (value), __ATOMIC_SEQ_CST)

static uint32_t round_to_line(uint32_t bytes)
{
    return (bytes + CACHE_LINE_BYTES - 1) / CACHE_LINE_BYTES * CACHE_LINE_BYTES;
}

static struct lapsefs_queue_entry *entry_of(const struct lapsefs_queue *queue, uint32_t number)
{
    return (struct lapsefs_queue_entry *)(queue->ring + 1) + (number & queue->mask);
}

/* A descriptor of its own gives the daemon the umask, and keeps the mount busy as a file would. */
static int open_descriptor(struct lapsefs_queue *queue, struct lapsefs *store)
{
    queue->fd = handle_open_writer(store, 0);
    if (queue->fd == -EROFS) {
        queue->write_error = -EROFS;
        queue->fd = handle_open(store->fd, ".");
    }
    queue->flags = handle_follows_links(store->fd) ? 0 : LAPSEFS_NOFOLLOW;
    return queue->fd < 0 ? queue->fd : 0;
}

static int map_memory(struct lapsefs_queue *queue)
{
    void *memory =
        mmap(NULL, queue->bytes, PROT_READ | PROT_WRITE, MAP_SHARED, queue->connection.memory, 0);
    if (memory == MAP_FAILED)
        return -errno;
    queue->ring = memory;
    (void)close(queue->connection.memory);
    queue->connection.memory = -1;
    return 0;
}

int lapsefs_queue_open(struct lapsefs *store, unsigned depth, struct lapsefs_queue **out)
{
    *out = NULL;
    if (depth == 0 || depth > LAPSEFS_QUEUE_DEPTH_MAX)
        return -EINVAL;
    uint32_t entries = 1;
    while (entries < depth)
        entries *= 2;
    struct lapsefs_queue *queue = malloc(sizeof(*queue) + entries * sizeof(struct flight));
    if (!queue)
        return -ENOMEM;
    const uint32_t first_at =
        round_to_line((uint32_t)(sizeof(struct lapsefs_queue_ring) +
                                 entries * sizeof(struct lapsefs_queue_entry)));
    *queue = (struct lapsefs_queue){
        .connection = {-1, -1, -1},
        .pid = getpid(),
        .is_polled = &queue->polled,
        .bytes = first_at + depth * SMALL_BATCH_BYTES + LAPSEFS_QUEUE_BATCH_BYTES_MAX,
        .first_at = first_at,
        .depth = depth,
        .mask = entries - 1,
    };
    int result = open_descriptor(queue, store);
    if (result == 0)
        result = connection_open(&queue->connection, queue->fd, entries, queue->bytes);
    if (result == 0)
        result = map_memory(queue);
    if (result == 0)
        *out = queue;
    else
        lapsefs_queue_close(queue);
    return result;
}

static void wake_daemon(const struct lapsefs_queue *queue)
{
    uint32_t *sleeps = &queue->ring->daemon_sleeps;
    if (LOAD(*sleeps) && __atomic_exchange_n(sleeps, 0, __ATOMIC_SEQ_CST))
        (void)eventfd_write(queue->connection.bell, 1);
}

/* Returns where a batch of this size can lie, or 0. */
static uint32_t find_room(const struct lapsefs_queue *queue, uint32_t size)
{
    const uint32_t in_flight = queue->submitted - queue->reaped;
    if (in_flight == 0 || in_flight == queue->depth)
        return in_flight == 0 ? queue->first_at : 0;
    const uint32_t oldest_at = queue->flights[queue->reaped & queue->mask].at;
    if (queue->next_at <= oldest_at)
        return queue->next_at + size <= oldest_at ? queue->next_at : 0;
    if (queue->next_at + size <= queue->bytes)
        return queue->next_at;
    return queue->first_at + size <= oldest_at ? queue->first_at : 0;
}

static struct window window_on(const struct lapsefs_queue *queue, const struct flight *flight)
{
    return (struct window){(unsigned char *)queue->ring + flight->at, flight->size,
                           .size = flight->size};
}

static int admit(const struct lapsefs_queue *queue, const struct measure *measure)
{
    if (measure->first_change && queue->write_error < 0) {
        measure->first_change->result = queue->write_error;
        return queue->write_error;
    }
    if (measure->size > LAPSEFS_QUEUE_BATCH_BYTES_MAX)
        return -EMSGSIZE;
    return queue->is_dead ? -ENOTCONN : 0;
}

int lapsefs_queue_submit(struct lapsefs_queue *queue, struct lapsefs_op *ops, size_t count,
                         unsigned flags, void *tag)
{
    struct measure measure;
    int result = encoding_measure(ops, count, flags, &measure);
    if (result == 0)
        result = admit(queue, &measure);
    if (result < 0)
        return result;
    const uint32_t size = (uint32_t)measure.size;
    const struct flight flight = {ops, count, tag, find_room(queue, round_to_line(size)), size};
    if (flight.at == 0)
        return -EAGAIN;
    if (LOAD(queue->ring->has_pages))
        handle_write_back(queue->fd);

    struct window window = window_on(queue, &flight);
    encoding_put(&window, ops, count, flags | queue->flags);
    *entry_of(queue, queue->submitted) = (struct lapsefs_queue_entry){flight.at, .size = size};
    queue->flights[queue->submitted & queue->mask] = flight;
    queue->next_at = flight.at + round_to_line(size);
    STORE(queue->ring->submitted, ++queue->submitted);
    wake_daemon(queue);
    return 0;
}

/* Once the daemon has died, batches are reaped that it never answered, so `reaped` can be ahead. */
static uint32_t count_answered(const struct lapsefs_queue *queue)
{
    const uint32_t count = LOAD(queue->ring->completed) - queue->reaped;
    return count <= queue->submitted - queue->reaped ? count : 0;
}

static bool has_completed(const struct lapsefs_queue *queue)
{
    return count_answered(queue) > 0;
}

static struct lapsefs_done finish(struct lapsefs_queue *queue, bool has_answer)
{
    const struct flight *flight = &queue->flights[queue->reaped & queue->mask];
    const int result = has_answer ? entry_of(queue, queue->reaped)->result : -ENOTCONN;
    struct window window = window_on(queue, flight);
    window.used = flight->size;
    if (has_answer)
        encoding_get(&window, flight->ops, flight->count, result == 0);
    queue->reaped++;
    return (struct lapsefs_done){flight->tag, result, result == 0 ? window.commit : 0};
}

static int take(struct lapsefs_queue *queue, struct lapsefs_done *done, size_t most)
{
    const uint32_t answered = count_answered(queue);
    const uint32_t ready = queue->is_dead ? queue->submitted - queue->reaped : answered;
    uint32_t count = 0;
    for (; count < most && count < ready; count++)
        done[count] = finish(queue, count < answered);
    if (count > 0)
        STORE(queue->ring->reaped, queue->reaped);
    return (int)count;
}

static void read_wake_ups(struct lapsefs_queue *queue)
{
    char bytes[CACHE_LINE_BYTES];
    const ssize_t count = recv(queue->connection.socket, bytes, sizeof(bytes), 0);
    queue->is_dead |= count == 0 || (count < 0 && errno == ECONNRESET);
}

/* The daemon may have gone to sleep after completing some, and must then look again. */
static void ask_to_be_woken(const struct lapsefs_queue *queue)
{
    STORE(queue->ring->client_sleeps, 1);
    if (has_completed(queue))
        wake_daemon(queue);
}

static uint64_t now_us(void)
{
    struct timespec now;
    (void)clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

static uint64_t now_ms(void)
{
    return now_us() / US_PER_MS;
}

/* Returns once a batch has completed, the daemon has died or the time is up. */
static int sleep_for_answer(struct lapsefs_queue *queue, int timeout_ms)
{
    const uint64_t began_ms = timeout_ms > 0 ? now_ms() : 0;
    for (int left_ms = timeout_ms; !queue->is_dead;) {
        STORE(queue->ring->client_sleeps, 1);
        if (has_completed(queue))
            break;
        const int ready = poll(&(struct pollfd){queue->connection.socket, POLLIN, 0}, 1, left_ms);
        if (ready <= 0)
            return ready < 0 ? -errno : 0;
        read_wake_ups(queue);
        if (has_completed(queue))
            break;
        const uint64_t spent_ms = timeout_ms > 0 ? now_ms() - began_ms : 0;
        if (timeout_ms > 0)
            left_ms = spent_ms < (uint64_t)timeout_ms ? timeout_ms - (int)spent_ms : 0;
    }
    return 0;
}

/* The same, but while waits are short it only yields: the daemon and the kernel need the cores. */
static int await(struct lapsefs_queue *queue, int timeout_ms)
{
    const uint64_t began_us = now_us();
    while (!queue->waits_are_long && !has_completed(queue) && now_us() < began_us + SPIN_US)
        (void)sched_yield();
    const int result = has_completed(queue) ? 0 : sleep_for_answer(queue, timeout_ms);
    queue->waits_are_long = now_us() > began_us + SPIN_US;
    return result;
}

static void look_without_waiting(struct lapsefs_queue *queue)
{
    const uint64_t ms = now_ms();
    if (!queue->polled && ms < queue->looked_ms + LOOK_EVERY_MS)
        return;
    queue->looked_ms = ms;
    read_wake_ups(queue);
}

int lapsefs_queue_reap(struct lapsefs_queue *queue, struct lapsefs_done *done, size_t most,
                       int timeout_ms)
{
    if (most == 0 || timeout_ms < -1)
        return -EINVAL;
    int result = 0;
    const bool is_ready = has_completed(queue);
    if (!is_ready && timeout_ms != 0 && queue->reaped != queue->submitted)
        result = await(queue, timeout_ms);
    else if (!is_ready || (queue->polled && !LOAD(queue->ring->client_sleeps)))
        look_without_waiting(queue);
    if (result == 0)
        result = take(queue, done, most);
    if (queue->polled)
        ask_to_be_woken(queue);
    return result == 0 && queue->is_dead ? -ENOTCONN : result;
}

int lapsefs_queue_fd(const struct lapsefs_queue *queue)
{
    if (!queue->polled)
        ask_to_be_woken(queue);
    *queue->is_polled = true;
    return queue->connection.socket;
}

void lapsefs_queue_close(struct lapsefs_queue *queue)
{
    if (!queue)
        return;
    while (queue->ring && queue->pid == getpid() && queue->reaped != queue->submitted &&
           !queue->is_dead) {
        const int result = await(queue, -1);
        if (result < 0 && result != -EINTR)
            break;
        queue->reaped += count_answered(queue);
        STORE(queue->ring->reaped, queue->reaped);
    }
    if (queue->ring)
        (void)munmap(queue->ring, queue->bytes);
    connection_close(&queue->connection);
    if (queue->fd >= 0)
        (void)close(queue->fd);
    free(queue);
}
