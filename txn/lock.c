#include "txn/lock.h"

#include <errno.h>

/* A lock that is taken without waiting can close a cycle, or reorder a queue, and wakes nobody. */
#define LOOK_AGAIN_NS (500 * NS_PER_MS)

static void wake_waiters_for(struct txn *txn)
{
    waits_wake(&txn->engine->volume.waits, WAIT_LOCK, wait_subject(txn));
}

void lock_enlist(struct txn *txn)
{
    if (!txn->is_locker)
        TAILQ_INSERT_TAIL(&txn->engine->lockers, txn, as_locker);
    txn->is_locker = true;
}

bool lock_others_exist(const struct txn *txn)
{
    const struct txn *first = TAILQ_FIRST(&txn->engine->lockers);
    return first && (first != txn || TAILQ_NEXT(first, as_locker));
}

void lock_release_all(struct txn *txn)
{
    txn->wish.call = 0;
    if (!txn->is_locker)
        return;
    TAILQ_REMOVE(&txn->engine->lockers, txn, as_locker);
    txn->is_locker = false;
    rangeset_clear(&txn->exclusive);
    wake_waiters_for(txn);
}

bool txn_awaits_lock(const struct txn *txn, const struct retry_state *retry)
{
    return txn->wish.call != 0 && txn->wish.call == retry->lock_call;
}

void lock_abandon(struct txn *txn, const struct retry_state *retry)
{
    if (!txn_awaits_lock(txn, retry))
        return;
    txn->wish.call = 0;
    if (txn->is_locker)
        wake_waiters_for(txn);
}

static bool holds_against(const struct txn *holder, const struct lock_wish *wish)
{
    return rangeset_overlaps(&holder->exclusive, wish->range) ||
           (wish->exclusive && (holder->flags & TXN_LOCKING) &&
            rangeset_overlaps(&holder->changes.reads, wish->range));
}

/* A waiter that the asker itself holds up does not go first: that would be a deadlock. */
static bool is_in_the_way(const struct txn *other, const struct txn *asker,
                          const struct lock_wish *wish)
{
    const struct lock_wish *earlier = &other->wish;
    if (other == asker)
        return false;
    return holds_against(other, wish) ||
           (earlier->call && earlier->ticket != 0 && earlier->ticket < wish->ticket &&
            (earlier->exclusive || wish->exclusive) &&
            key_range_overlaps(earlier->range, wish->range) && !holds_against(asker, earlier));
}

static bool waits_for(struct txn *waiter, const struct txn *target)
{
    waiter->visited = true;
    struct txn *other;
    TAILQ_FOREACH(other, &waiter->engine->lockers, as_locker) {
        if ((other == target || (!other->visited && other->wish.call)) &&
            is_in_the_way(other, waiter, &waiter->wish) &&
            (other == target || waits_for(other, target)))
            return true;
    }
    return false;
}

static bool is_deadlocked(struct txn *txn)
{
    struct txn *other;
    TAILQ_FOREACH(other, &txn->engine->lockers, as_locker)
        other->visited = false;
    return waits_for(txn, txn);
}

/* The last in the queue of those that are in the way, so that a release wakes only the next. */
static const struct txn *find_blocker(const struct txn *txn, const struct lock_wish *wish)
{
    const struct txn *blocker = NULL;
    uint64_t latest = 0;
    const struct txn *other;
    TAILQ_FOREACH(other, &txn->engine->lockers, as_locker) {
        const uint64_t ticket = other->wish.call ? other->wish.ticket : 0;
        if ((!blocker || ticket > latest) && is_in_the_way(other, txn, wish)) {
            blocker = other;
            latest = ticket;
        }
    }
    return blocker;
}

static uint64_t timeout_ns(const struct txn *txn)
{
    const uint64_t engines_ns = txn->engine->settings.lock_timeout_ms * NS_PER_MS;
    return txn->step_flags & TXN_STEP_BRIEF ? min_u64(txn->lock_timeout_ns, engines_ns)
                                            : txn->lock_timeout_ns;
}

int lock_wait(struct txn *txn, struct key_range range, bool exclusive, bool in_turn)
{
    assert(txn->retry && !(txn->flags & (TXN_PLAIN | TXN_READ_ONLY)));
    struct engine *engine = txn->engine;
    struct retry_state *retry = txn->retry;
    const struct lock_wish before = txn->wish;
    struct lock_wish wish = {0, range, exclusive, 0};
    if (in_turn)
        wish.ticket = before.call && before.ticket ? before.ticket : ++engine->lock_tickets;
    const struct txn *blocker = txn->step_flags & TXN_STEP_NOWAIT ? NULL : find_blocker(txn, &wish);
    if (!blocker)
        return 0;

    if (retry->lock_deadline_ns == 0) {
        retry->lock_deadline_ns = engine->volume.now_ns + timeout_ns(txn);
        retry->lock_call = ++engine->lock_tickets;
    }
    wish.call = retry->lock_call;
    if (engine->volume.now_ns >= retry->lock_deadline_ns)
        return -ETIMEDOUT;
    if (in_turn)
        lock_enlist(txn);
    txn->wish = wish;
    if (txn->is_locker && is_deadlocked(txn)) {
        txn->is_deadlocked = true;
        return -EDEADLK;
    }
    const bool is_new = before.call != wish.call || before.exclusive != exclusive ||
                        !key_equal(before.range.first, range.first) ||
                        !key_equal(before.range.last, range.last);
    if (is_new && before.call) /* it has left its place in another queue */
        wake_waiters_for(txn);
    (void)wait_until(&engine->volume.waits,
                     min_u64(retry->lock_deadline_ns, engine->volume.now_ns + LOOK_AGAIN_NS));
    return wait_for(&engine->volume.waits, WAIT_LOCK, wait_subject(blocker));
}

int txn_lock(struct txn *txn, struct key key)
{
    assert(txn->retry && !(txn->flags & (TXN_INSTANT | TXN_READ_ONLY)));
    const struct key_range range = key_range_of(key);
    if (txn->doom || rangeset_covers(&txn->exclusive, range))
        return txn->doom;
    const int rc = lock_wait(txn, range, true, true);
    if (rc < 0)
        return rc;
    lock_enlist(txn);
    changeset_charge(&txn->changes, RANGESET_SPAN_BYTES);
    return rangeset_add(&txn->exclusive, range);
}
