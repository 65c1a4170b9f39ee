#include "mount/view/holds.h"

#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum hold_phase {
    HOLD_OPENING,
    HOLD_OPEN,
    HOLD_CLOSED
};

struct hold {
    LIST_ENTRY(hold) link;
    struct holds *holds;
    pid_t caller;
    struct buffer claims;
    pthread_t thread;
    sem_t release;
    atomic_int phase;

    /* The thread's, until it has left HOLD_OPENING. */
    int result;
    uint64_t refused_node;

    /* The engine's. */
    enum hold_phase seen_phase;
    bool released;
    bool abandoned;
};

static bool needs_writing(const struct hold_claim *claim)
{
    return claim->lock.mode == FILELOCK_NONE ||
           (claim->lock.mode == FILELOCK_EXCLUSIVE && !filelock_is_flock(claim->lock.range));
}

/* The claims on one file. One descriptor serves them, so that they are not in each other's way. */
struct file_claims {
    const struct hold_claim *claims;
    size_t count;
    struct numbers *fds;
};

static int lock_and_keep(int fd, const void *context)
{
    const struct file_claims *file = context;
    int rc = numbers_reserve(file->fds, 1);
    for (size_t i = 0; rc == 0 && i < file->count; i++) {
        if (file->claims[i].lock.mode != FILELOCK_NONE)
            rc = filelock_set(fd, file->claims[i].lock, FILELOCK_BY_DESCRIPTION);
    }
    if (rc < 0 || file->claims->assumed)
        return rc;
    const int kept = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    if (kept >= 0)
        numbers_push(file->fds, (uint64_t)kept);
    return kept < 0 ? -errno : 0;
}

static int reach_root(struct own_calls *calls)
{
    const int fd = own_calls_open_root(calls);
    if (fd >= 0)
        (void)close(fd);
    return fd < 0 ? -EBUSY : 0;
}

static int take_file(struct own_calls *calls, const struct file_claims *file)
{
    if (file->claims->node == HOLD_ROOT_IN_REACH)
        return reach_root(calls);
    bool writes = false;
    bool locks = false;
    bool must_lock = false;
    for (const struct hold_claim *claim = file->claims; claim < file->claims + file->count;
         claim++) {
        writes |= needs_writing(claim);
        locks |= claim->lock.mode != FILELOCK_NONE;
        must_lock |= claim->lock.mode != FILELOCK_NONE && !claim->assumed;
    }
    const int access = writes ? (locks ? O_RDWR : O_WRONLY) : O_RDONLY;
    const int rc =
        own_calls_run(calls, file->claims->node, access | O_NONBLOCK, lock_and_keep, file);
    if (rc == 0 || rc == -ETXTBSY || (rc == -EAGAIN && locks))
        return rc;
    return must_lock && rc != -ESTALE ? -ENOLCK : 0; /* a file that has gone is a conflict anyway */
}

static void take_files(struct hold *hold, struct numbers *fds)
{
    const struct hold_claim *claims = BUFFER_ITEMS(&hold->claims, struct hold_claim);
    const size_t count = BUFFER_COUNT(&hold->claims, struct hold_claim);
    struct own_calls calls = {.mount = &hold->holds->cache->own_mount, .committer = hold->caller};
    for (size_t first = 0, end = 0; hold->result == 0 && first < count; first = end) {
        while (end < count && claims[end].node == claims[first].node)
            end++;
        hold->refused_node = claims[first].node;
        hold->result = take_file(&calls, &(struct file_claims){claims + first, end - first, fds});
    }
    own_calls_end(&calls);
}

static void enter_phase(struct hold *hold, enum hold_phase phase, int event_fd)
{
    atomic_store(&hold->phase, (int)phase);
    (void)eventfd_write(event_fd, 1);
}

static void *thread_main(void *context)
{
    struct hold *hold = context;
    const int event_fd = notifier_event_fd(hold->holds->cache->notifier);
    struct numbers fds = {0};
    watchdog_cover_thread(hold->holds->watchdog, event_fd);
    take_files(hold, &fds);
    if (hold->result == 0) {
        enter_phase(hold, HOLD_OPEN, event_fd);
        while (sem_wait(&hold->release) < 0)
            assert(errno == EINTR);
    }
    for (size_t i = 0; i < fds.count; i++)
        (void)close((int)fds.items[i]);
    numbers_free(&fds);
    enter_phase(hold, HOLD_CLOSED, event_fd);
    return NULL;
}

static void hold_free(struct hold *hold)
{
    assert(hold->seen_phase != HOLD_OPEN);
    (void)sem_destroy(&hold->release);
    buffer_free(&hold->claims);
    free(hold);
}

static int await_phase(const struct hold *hold)
{
    return wait_for(cache_waits(hold->holds->cache), WAIT_KERNEL, wait_subject(hold));
}

static int start(struct holds *holds, pid_t caller, const struct buffer *claims, struct hold **out)
{
    struct hold *hold = calloc(1, sizeof(*hold));
    if (!hold)
        return -ENOMEM;
    hold->holds = holds;
    hold->caller = caller;
    (void)sem_init(&hold->release, 0, 0);
    if (buffer_append(&hold->claims, claims->bytes, claims->size) < 0 ||
        pthread_create(&hold->thread, NULL, thread_main, hold) != 0) {
        hold_free(hold);
        return -ENOMEM;
    }
    LIST_INSERT_HEAD(&holds->list, hold, link);
    holds->cache->busy++;
    *out = hold;
    return await_phase(hold);
}

static bool has_claims(const struct hold *hold, const struct buffer *claims)
{
    const struct hold_claim *held = BUFFER_ITEMS(&hold->claims, struct hold_claim);
    const struct hold_claim *wanted = BUFFER_ITEMS(claims, struct hold_claim);
    bool same = hold->claims.size == claims->size;
    for (size_t i = 0; same && i < BUFFER_COUNT(claims, struct hold_claim); i++)
        same = held[i].node == wanted[i].node && held[i].lock.mode == wanted[i].lock.mode &&
               key_equal(held[i].lock.range.first, wanted[i].lock.range.first) &&
               key_equal(held[i].lock.range.last, wanted[i].lock.range.last);
    return same;
}

int hold_acquire(struct holds *holds, pid_t caller, struct hold **hold, const struct buffer *claims,
                 uint64_t *node)
{
    assert(claims->size > 0);
    if (*hold && ((*hold)->released || !has_claims(*hold, claims)) && !hold_release(hold))
        return -E_WAIT;
    if (!*hold)
        return start(holds, caller, claims, hold);
    if ((*hold)->seen_phase == HOLD_OPENING)
        return await_phase(*hold);
    *node = (*hold)->refused_node;
    return (*hold)->result;
}

bool hold_release(struct hold **hold)
{
    struct hold *held = *hold;
    if (!held)
        return true;
    if (!held->released)
        (void)sem_post(&held->release);
    held->released = true;
    if (held->seen_phase != HOLD_CLOSED) {
        (void)await_phase(held);
        return false;
    }
    hold_free(held);
    *hold = NULL;
    return true;
}

void hold_abandon(struct hold **hold)
{
    if (!hold_release(hold))
        (*hold)->abandoned = true;
    *hold = NULL;
}

void holds_collect(struct holds *holds)
{
    struct hold *hold;
    struct hold *next;
    LIST_FOREACH_SAFE(hold, &holds->list, link, next) {
        const enum hold_phase phase = (enum hold_phase)atomic_load(&hold->phase);
        if (phase != hold->seen_phase)
            waits_wake(cache_waits(holds->cache), WAIT_KERNEL, wait_subject(hold));
        hold->seen_phase = phase;
        if (phase != HOLD_CLOSED)
            continue;
        (void)pthread_join(hold->thread, NULL);
        LIST_REMOVE(hold, link);
        holds->cache->busy--;
        if (hold->abandoned)
            hold_free(hold);
    }
}
