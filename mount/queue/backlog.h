/* How far the daemon has read through the kernel's requests.
 *
 * syncfs(2) may return once the write-backs are on their way. An ioctl that follows them stays
 * behind them, but a batch in a queue would overtake them. So it takes a mark, and waits until
 * every request from before the mark has been read. The kernel does not say how many there are.
 * That is known when:
 *
 * 1. none is left to read;
 * 2. a thread asks again, whose last request was read after the mark and made it wait; or
 * 3. so many have been read that they cannot all be from before it.
 */
#ifndef MOUNT_QUEUE_BACKLOG_H
#define MOUNT_QUEUE_BACKLOG_H

#include <stdbool.h>
#include <stdint.h>

enum {
    BACKLOG_THREADS = 256,
    BACKLOG_MAX = 2 * UINT16_MAX, /* the most in the background, and as many waiting threads */
};

/* It starts zeroed. */
struct backlog {
    uint64_t reads;  /* also those that found nothing */
    uint64_t passed; /* the marks below this */
    struct backlog_thread {
        uint32_t id;
        uint64_t read; /* of its last request that made it wait */
    } threads[BACKLOG_THREADS];
};

static inline uint64_t backlog_mark(const struct backlog *backlog)
{
    return backlog->reads;
}

static inline bool backlog_has_passed(const struct backlog *backlog, uint64_t mark)
{
    return mark < backlog->passed || backlog->reads - mark > BACKLOG_MAX;
}

static inline void backlog_note_empty(struct backlog *backlog)
{
    backlog->passed = ++backlog->reads;
}

/* `waiter` is the thread that sleeps until the request is answered, or 0. */
static inline void backlog_note_request(struct backlog *backlog, uint32_t waiter)
{
    struct backlog_thread *thread = &backlog->threads[waiter % BACKLOG_THREADS];
    backlog->reads++;
    if (waiter == 0)
        return;
    if (thread->id == waiter && thread->read > backlog->passed)
        backlog->passed = thread->read;
    *thread = (struct backlog_thread){waiter, backlog->reads};
}

#endif
