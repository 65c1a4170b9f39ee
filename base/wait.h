/* Waiting without blocking.
 *
 * A function that lacks something starts getting it, names the event that will bring it, and
 * returns -E_WAIT, having changed nothing. Whoever began the attempt then parks a waiter, and
 * attempts it again from the start once the waiter is woken.
 *
 * 1. A waiter is woken by the last event that its attempt named, or at the earliest deadline.
 * 2. So an attempt may name several events only if it needs them all, and each must come.
 * 3. A wake-up promises nothing: the next attempt may have to wait again.
 * 4. An event that comes during the attempt is not lost.
 */
#ifndef BASE_WAIT_H
#define BASE_WAIT_H

#include "base/queue.h"
#include "base/result.h"

#include <stdbool.h>
#include <stdint.h>

/* What can be waited for, and the subject that tells one such event from another. */
enum wait_event {
    WAIT_DEADLINE,  /* nothing but the deadline */
    WAIT_TREE_NODE, /* has been read; its address */
    WAIT_SEGMENT,   /* has been restored; its address */
    WAIT_VALUES,    /* of a large file have been read; its inode's number */
    WAIT_DURABLE,   /* a commit has become so, on a majority in a cluster; its seq */
    WAIT_ROOM,      /* a checkpoint, a rewind, a payload's write or an eviction has ended */
    WAIT_REAPER,    /* has nothing left to free */
    WAIT_LOCK,      /* a transaction has released its locks, or stopped waiting for one */
    WAIT_CLUSTER,   /* the member's log or role has moved */
    WAIT_KERNEL,    /* has taken in invalidations, or a call of the daemon's own; the job's owner */
    WAIT_EVENTS
};

struct wait {
    bool is_named;
    enum wait_event event;
    uint64_t subject;
    uint64_t deadline_ns; /* UINT64_MAX: none */
};

/* Zeroed memory is one that is not parked. */
struct waiter {
    TAILQ_ENTRY(waiter) link;
    bool is_parked;
    struct wait wait;
    void (*woken)(struct waiter *waiter); /* may be NULL; must not attempt anything itself */
};

TAILQ_HEAD(waiter_list, waiter);

/* Zeroed memory is an empty one. It must not move while a waiter is parked. */
struct waits {
    struct wait current; /* of the attempt under way */
    struct waiter_list parked[WAIT_EVENTS];
    uint64_t deadline_count; /* of the parked waiters that have one */
    uint64_t deadline_ns;    /* no later than the earliest of those */
    uint64_t events;         /* how many have come, awaited or not */
};

static inline uint64_t wait_subject(const void *address)
{
    return (uint64_t)(uintptr_t)address;
}

/* ---- In an attempt. Each returns -E_WAIT. ---- */

/* Also bounds the wait for any event that the attempt names. */
static inline int wait_until(struct waits *waits, uint64_t deadline_ns)
{
    if (!waits->current.is_named)
        waits->current = (struct wait){true, WAIT_DEADLINE, 0, deadline_ns};
    else if (deadline_ns < waits->current.deadline_ns)
        waits->current.deadline_ns = deadline_ns;
    return -E_WAIT;
}

static inline int wait_for(struct waits *waits, enum wait_event event, uint64_t subject)
{
    assert(event > WAIT_DEADLINE && event < WAIT_EVENTS);
    (void)wait_until(waits, UINT64_MAX);
    waits->current.event = event;
    waits->current.subject = subject;
    return -E_WAIT;
}

/* Lets the others have a turn, and goes on. */
static inline int wait_yield(struct waits *waits)
{
    return wait_until(waits, 0);
}

/* ---- Around an attempt ---- */

static inline void waits_begin_attempt(struct waits *waits)
{
    waits->current.is_named = false;
}

/* After an attempt has returned -E_WAIT. The waiter may be woken before this returns. */
void waits_park(struct waits *waits, struct waiter *waiter);
/* Forgets a waiter without waking it. It need not be parked. */
void waits_unpark(struct waits *waits, struct waiter *waiter);

/* ---- When something has happened. Waiters are woken in the order in which they were parked. ----
 */

void waits_wake(struct waits *waits, enum wait_event event, uint64_t subject);
/* For waiters that take turns, between attempts. Returns whether there was one. */
bool waits_wake_first(struct waits *waits, enum wait_event event, uint64_t subject);
void waits_wake_up_to(struct waits *waits, enum wait_event event, uint64_t last_subject);
/* For what is rare and can end any wait, such as a failure. */
void waits_wake_all(struct waits *waits);
/* It need not be parked. */
void waits_wake_one(struct waits *waits, struct waiter *waiter);
/* Wakes those whose deadline has come. Returns when to call it again, or UINT64_MAX. */
uint64_t waits_expire(struct waits *waits, uint64_t now_ns);

/* Asserts all its invariants. */
void waits_check(const struct waits *waits);

#endif
