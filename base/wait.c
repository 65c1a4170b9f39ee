#include "base/wait.h"

#include "base/util.h"

void waits_park(struct waits *waits, struct waiter *waiter)
{
    const struct wait wait = waits->current;
    assert(!waiter->is_parked);
    assert(wait.is_named && (wait.event != WAIT_DEADLINE || wait.deadline_ns != UINT64_MAX));
    waits->current.is_named = false;

    struct waiter_list *list = &waits->parked[wait.event];
    if (TAILQ_EMPTY(list))
        TAILQ_INIT(list);
    TAILQ_INSERT_TAIL(list, waiter, link);
    waiter->is_parked = true;
    waiter->wait = wait;
    if (wait.deadline_ns != UINT64_MAX) {
        const bool is_first = waits->deadline_count++ == 0;
        waits->deadline_ns =
            is_first ? wait.deadline_ns : min_u64(waits->deadline_ns, wait.deadline_ns);
    }
    if (wait.deadline_ns == 0)
        waits_wake_one(waits, waiter);
}

void waits_unpark(struct waits *waits, struct waiter *waiter)
{
    if (!waiter->is_parked)
        return;
    TAILQ_REMOVE(&waits->parked[waiter->wait.event], waiter, link);
    waiter->is_parked = false;
    if (waiter->wait.deadline_ns != UINT64_MAX) {
        assert(waits->deadline_count > 0);
        waits->deadline_count--;
    }
}

void waits_wake_one(struct waits *waits, struct waiter *waiter)
{
    if (!waiter->is_parked)
        return;
    waits_unpark(waits, waiter);
    waits->events++;
    if (waiter->woken)
        waiter->woken(waiter);
}

static void wake_range(struct waits *waits, enum wait_event event, uint64_t first, uint64_t last)
{
    struct wait *current = &waits->current;
    if (current->event == event && current->subject >= first && current->subject <= last)
        current->deadline_ns = 0;
    waits->events++;
    struct waiter *waiter;
    struct waiter *next;
    TAILQ_FOREACH_SAFE(waiter, &waits->parked[event], link, next) {
        if (waiter->wait.subject >= first && waiter->wait.subject <= last)
            waits_wake_one(waits, waiter);
    }
}

void waits_wake(struct waits *waits, enum wait_event event, uint64_t subject)
{
    wake_range(waits, event, subject, subject);
}

bool waits_wake_first(struct waits *waits, enum wait_event event, uint64_t subject)
{
    struct waiter *waiter;
    TAILQ_FOREACH(waiter, &waits->parked[event], link) {
        if (waiter->wait.subject == subject) {
            waits_wake_one(waits, waiter);
            return true;
        }
    }
    return false;
}

void waits_wake_up_to(struct waits *waits, enum wait_event event, uint64_t last_subject)
{
    wake_range(waits, event, 0, last_subject);
}

void waits_wake_all(struct waits *waits)
{
    for (enum wait_event event = 0; event < WAIT_EVENTS; event++)
        wake_range(waits, event, 0, UINT64_MAX);
}

uint64_t waits_expire(struct waits *waits, uint64_t now_ns)
{
    if (waits->deadline_count > 0 && now_ns >= waits->deadline_ns) {
        waits->deadline_ns = UINT64_MAX;
        for (enum wait_event event = 0; event < WAIT_EVENTS; event++) {
            struct waiter *waiter;
            struct waiter *next;
            TAILQ_FOREACH_SAFE(waiter, &waits->parked[event], link, next) {
                if (waiter->wait.deadline_ns <= now_ns)
                    waits_wake_one(waits, waiter);
                else
                    waits->deadline_ns = min_u64(waits->deadline_ns, waiter->wait.deadline_ns);
            }
        }
    }
    return waits->deadline_count > 0 ? waits->deadline_ns : UINT64_MAX;
}

void waits_check(const struct waits *waits)
{
    uint64_t deadlines = 0;
    for (enum wait_event event = 0; event < WAIT_EVENTS; event++) {
        const struct waiter *waiter;
        TAILQ_FOREACH(waiter, &waits->parked[event], link) {
            const bool has_deadline = waiter->wait.deadline_ns != UINT64_MAX;
            assert(waiter->is_parked && waiter->wait.event == event);
            assert(has_deadline ? waits->deadline_ns <= waiter->wait.deadline_ns
                                : event != WAIT_DEADLINE);
            deadlines += has_deadline;
        }
    }
    assert(deadlines == waits->deadline_count);
}
