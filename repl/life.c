#include "repl/life.h"

#include "repl/consensus/role.h"
#include "repl/member.h"

#include <errno.h>
#include <stdlib.h>

struct life {
    bool is_dead;
    bool is_winding_down;
    LIST_HEAD(, attempt) attempts; /* those that are parked, or woken and not yet made */
};

struct life *life_new(void)
{
    return calloc(1, sizeof(struct life));
}

bool member_is_dead(const struct repl *repl)
{
    return repl->life->is_dead;
}

bool member_is_stalled(const struct repl *repl)
{
    return repl->life->is_dead || (member_is_complete(repl) && !log_is_idle(repl->log) &&
                                   role_leaderless_ns(repl) > member_timeout_ns(repl));
}

void repl_wind_down(struct repl *repl)
{
    repl->life->is_winding_down = true;
    member_wake(repl);
}

bool member_is_winding_down(const struct repl *repl)
{
    return repl->life->is_winding_down;
}

void member_stop(struct repl *repl)
{
    repl->life->is_dead = true;
    role_leave_raft(repl);
    while (!LIST_EMPTY(&repl->life->attempts))
        attempt_cancel(repl, LIST_FIRST(&repl->life->attempts));
}

void member_fail(struct repl *repl, int code, const char *doing)
{
    assert(code < 0 && code != -E_WAIT);
    if (!repl->life->is_dead)
        volume_fail(repl->volume, code, doing);
    member_stop(repl);
}

int member_commit(struct repl *repl, const struct repl_commit *commit)
{
    assert(!repl->life->is_dead && commit->raft_meta_length > 0);
    const int rc = repl->host.commit(repl->host.context, commit);
    /* Damage, and a checkpoint that awaits a majority, can end once the others are back. A member
     * that fetches can make room. */
    const bool may_pass = rc == -E_WAIT || (rc == -EIO && !repl->volume->failure) ||
                          (rc == -ENOSPC && !member_is_complete(repl));
    if (rc < 0 && !may_pass)
        member_fail(repl, rc, "applying the primary's commit");
    return rc;
}

void attempt_cancel(struct repl *repl, struct attempt *attempt)
{
    if (!attempt->is_listed)
        return;
    waits_unpark(&repl->volume->waits, &attempt->waiter);
    store_unpin(repl->ckpt->store, &attempt->pin);
    LIST_REMOVE(attempt, link);
    attempt->is_listed = false;
}

bool attempt_begin(struct repl *repl, struct attempt *attempt)
{
    if (repl->life->is_dead || attempt->waiter.is_parked)
        return false;
    attempt_cancel(repl, attempt);
    waits_begin_attempt(&repl->volume->waits);
    store_forget_needs(repl->ckpt->store);
    return true;
}

void attempt_park(struct repl *repl, struct attempt *attempt)
{
    assert(!attempt->is_listed);
    if (repl->life->is_dead)
        return;
    LIST_INSERT_HEAD(&repl->life->attempts, attempt, link);
    attempt->is_listed = true;
    store_pin(repl->ckpt->store, &attempt->pin);
    waits_park(&repl->volume->waits, &attempt->waiter);
}

/* No event tells that a read which failed would now work, so those attempts go by the clock too. */
void attempt_park_after(struct repl *repl, struct attempt *attempt, int error)
{
    assert(error < 0);
    if (error != -E_WAIT) {
        waits_begin_attempt(&repl->volume->waits);
        (void)member_wait_until(repl,
                                repl->volume->now_ns + repl->settings->heartbeat_ms * NS_PER_MS);
    }
    attempt_park(repl, attempt);
}
