#include "cli/run/locks/wait.h"

#include "base/monotonic.h"
#include "cli/run/locks/grant.h"
#include "cli/run/locks/loss.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define WAKE_SIGNAL (SIGRTMIN + 1)

struct waiter {
    LIST_ENTRY(waiter) link;
    struct locks *locks;
    struct locked_file *file;
    struct lock_call call;
    struct filelock missing;
    pthread_t thread;
    uint64_t began_ns;
    bool cancelled;
    bool done;
};

static void on_wake(int signal_number)
{
    (void)signal_number;
}

void waiters_take_signal(struct locks *locks)
{
    (void)sigaction(WAKE_SIGNAL, &(struct sigaction){.sa_handler = on_wake}, &locks->wake_action);
}

void waiters_restore_signal(const struct locks *locks)
{
    (void)sigaction(WAKE_SIGNAL, &locks->wake_action, NULL);
}

/* Holds the mutex except while it waits. Returns what locks_grant does. */
static int wait_once(struct waiter *waiter)
{
    struct locks *locks = waiter->locks;
    struct real_file *real = &waiter->file->real;
    const struct real_file descriptors = *real;
    const struct filelock missing = waiter->missing;
    pthread_mutex_unlock(&locks->mutex);
    int rc = real_file_wait(&descriptors, missing);
    pthread_mutex_lock(&locks->mutex);
    if (rc == -EINTR)
        return -EAGAIN;
    if (rc == 0)
        rc = real_file_adopt(real, missing);
    if (rc == 0)
        return locks_grant(locks, waiter->file, &waiter->call, &waiter->missing);
    const bool deadlock = rc == -EDEADLK || rc == -EAGAIN;
    locks_lose(locks, (struct loss){deadlock ? LOSS_DEADLOCK : LOSS_ERROR, waiter->file, missing,
                                    .error = rc});
    return INTERCEPT_LATER;
}

static void *waiter_main(void *context)
{
    struct waiter *waiter = context;
    struct locks *locks = waiter->locks;
    sigset_t wake;
    (void)sigemptyset(&wake);
    (void)sigaddset(&wake, WAKE_SIGNAL);
    (void)pthread_sigmask(SIG_UNBLOCK, &wake, NULL);

    pthread_mutex_lock(&locks->mutex);
    int answer = -EAGAIN;
    while (answer == -EAGAIN && !waiter->cancelled)
        answer = wait_once(waiter);
    if (answer != INTERCEPT_LATER && locks->loss == LOSS_NONE)
        intercepted_answer(&waiter->call.call, answer == -EAGAIN ? -ENOLCK : answer);
    waiter->done = true;
    pthread_mutex_unlock(&locks->mutex);
    return NULL;
}

int waiter_start(struct locks *locks, struct locked_file *file, const struct lock_call *call,
                 struct filelock missing)
{
    assert(call->action == LOCK_WAIT);
    struct waiter *waiter = malloc(sizeof(*waiter));
    if (!waiter)
        return -ENOMEM;
    *waiter = (struct waiter){.locks = locks,
                              .file = file,
                              .call = *call,
                              .missing = missing,
                              .began_ns = monotonic_ns()};
    const int rc = -pthread_create(&waiter->thread, NULL, waiter_main, waiter);
    if (rc < 0)
        free(waiter);
    else
        LIST_INSERT_HEAD(&locks->waiters, waiter, link);
    return rc;
}

static bool is_released(void *file, struct key_range range)
{
    return !locked_file_is_in_use(file, range);
}

/* Whether the run holds a real lock that the command has released. Only such a lock can cause a
 * deadlock that the command would not meet outside a run. */
static bool retains_a_lock(const struct locks *locks)
{
    struct idmap_slot *cursor = NULL;
    for (struct locked_file *file; (file = locked_files_next(&locks->files, &cursor));) {
        if (!locks_just_granted(file) && rangeset_any(&file->real.exclusive, is_released, file))
            return true;
    }
    return false;
}

bool locks_is_overdue(struct locks *locks, uint64_t began_ns)
{
    return monotonic_ns() - began_ns >= locks_timeout_ns(locks) &&
           (locks->options.timeout_ms != 0 || retains_a_lock(locks));
}

bool waiters_tend(struct locks *locks, bool all)
{
    struct waiter *waiter;
    struct waiter *next;
    LIST_FOREACH_SAFE(waiter, &locks->waiters, link, next) {
        if (waiter->done) {
            (void)pthread_join(waiter->thread, NULL);
            LIST_REMOVE(waiter, link);
            free(waiter);
            continue;
        }
        waiter->cancelled |= all || !intercepted_is_waiting(&waiter->call.call);
        if (!waiter->cancelled && locks_is_overdue(locks, waiter->began_ns))
            locks_lose(locks,
                       (struct loss){LOSS_TIMEOUT, .file = waiter->file, .lock = waiter->missing});
        /* Signal the thread at each tick: one signal may arrive just before its wait begins. */
        if (waiter->cancelled)
            (void)pthread_kill(waiter->thread, WAKE_SIGNAL);
    }
    return !LIST_EMPTY(&locks->waiters);
}
