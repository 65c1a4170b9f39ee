#include "txn/lock.h"

#include "txn/nest.h"

#include <errno.h>

#define FOR_EACH_WISH(wish, txn)                                                     \
    for (struct lock_wish * (wish) = BUFFER_ITEMS(&(txn)->wishes, struct lock_wish); \
         (wish) && (wish) < wishes_end(txn); (wish)++)

static struct lock_wish *wishes_end(const struct txn *txn)
{
    return BUFFER_ITEMS(&txn->wishes, struct lock_wish) +
           BUFFER_COUNT(&txn->wishes, struct lock_wish);
}

static struct lock_wish *wish_of(const struct txn *txn, const struct retry_state *retry)
{
    FOR_EACH_WISH(wish, txn) {
        if (wish->call == retry->lock_call)
            return wish;
    }
    return NULL;
}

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
    if (txn->wishes.capacity > 0)
        buffer_free(&txn->wishes);
    if (!txn->is_locker)
        return;
    TAILQ_REMOVE(&txn->engine->lockers, txn, as_locker);
    txn->is_locker = false;
    rangeset_clear(&txn->exclusive);
    wake_waiters_for(txn);
}

bool txn_awaits_lock(const struct txn *txn, const struct retry_state *retry)
{
    return wish_of(txn, retry) != NULL;
}

void lock_abandon(struct txn *txn, const struct retry_state *retry)
{
    struct lock_wish *wish = wish_of(txn, retry);
    if (!wish)
        return;
    *wish = wishes_end(txn)[-1];
    txn->wishes.size -= sizeof(*wish);
    if (txn->is_locker)
        wake_waiters_for(txn);
}

void lock_note_taken(struct txn *txn)
{
    const size_t own = txn->retry && txn_awaits_lock(txn, txn->retry);
    if (txn->parent || txn->nested || BUFFER_COUNT(&txn->wishes, struct lock_wish) > own)
        waits_wake_up_to(&txn->engine->volume.waits, WAIT_LOCK, UINT64_MAX);
}

static bool holds_against(const struct txn *holder, const struct lock_wish *wish)
{
    return rangeset_overlaps(&holder->exclusive, wish->range) ||
           (wish->exclusive && (holder->flags & TXN_LOCKING) &&
            rangeset_overlaps(&holder->changes.reads, wish->range));
}

/* By its own locks, or by those that will outlast it in an ancestor. */
static bool holds_up(const struct txn *asker, const struct txn *waiter,
                     const struct lock_wish *wish)
{
    while (asker && !nest_is_within(waiter, asker) && !holds_against(asker, wish))
        asker = asker->parent;
    return asker && !nest_is_within(waiter, asker);
}

/* A waiter that the asker itself holds up does not go first: that would be a deadlock. */
static bool is_in_the_way(const struct txn *other, const struct txn *asker,
                          const struct lock_wish *wish)
{
    if (nest_is_within(asker, other) || nest_is_within(other, asker))
        return false;
    if (holds_against(other, wish))
        return true;
    FOR_EACH_WISH(earlier, other) {
        if (earlier->ticket != 0 && earlier->ticket < wish->ticket &&
            (earlier->exclusive || wish->exclusive) &&
            key_range_overlaps(earlier->range, wish->range) && !holds_up(asker, other, earlier))
            return true;
    }
    return false;
}

static bool waits_for(const struct txn *waiter, const struct txn *other)
{
    FOR_EACH_WISH(wish, waiter) {
        if (is_in_the_way(other, waiter, wish))
            return true;
    }
    return false;
}

/* Follows the waits from `waiter` to the asker or an ancestor of it, and returns that one. A parent
 * counts as waiting for its children. */
static struct txn *find_victim(struct txn *waiter, const struct txn *asker, uint64_t search)
{
    struct txn *victim = NULL;
    waiter->last_search = search;
    struct txn *other;
    TAILQ_FOREACH(other, &waiter->engine->lockers, as_locker) {
        const bool closes = nest_is_within(asker, other);
        const bool leads_on = other->last_search != search && (other->wishes.size || other->nested);
        if (!victim && (closes || leads_on) && waits_for(waiter, other))
            victim = closes ? other : find_victim(other, asker, search);
    }
    for (other = nest_first_child(waiter); other && !victim; other = nest_next_sibling(other))
        victim = other->last_search == search ? NULL : find_victim(other, asker, search);
    return victim;
}

/* The last in the queue of those that are in the way, so that a release wakes only the next. */
static const struct txn *find_blocker(const struct txn *txn, const struct lock_wish *wish)
{
    const struct txn *blocker = NULL;
    uint64_t latest = 0;
    const struct txn *other;
    TAILQ_FOREACH(other, &txn->engine->lockers, as_locker) {
        const uint64_t ticket = other->wishes.size > 0 ? wishes_end(other)[-1].ticket : 0;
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

static int enqueue(struct txn *txn, struct lock_wish *before, const struct lock_wish *wish)
{
    if (!before)
        return buffer_append(&txn->wishes, wish, sizeof(*wish));
    if (before->exclusive != wish->exclusive || before->ticket != wish->ticket ||
        !key_equal(before->range.first, wish->range.first) ||
        !key_equal(before->range.last, wish->range.last))
        wake_waiters_for(txn); /* it has left its place in another queue */
    *before = *wish;
    return 0;
}

int lock_wait(struct txn *txn, struct key_range range, bool exclusive, bool in_turn)
{
    assert(txn->retry && !(txn->flags & TXN_PLAIN));
    assert(!(txn->flags & TXN_READ_ONLY) || (txn->parent && !exclusive));
    struct engine *engine = txn->engine;
    struct retry_state *retry = txn->retry;
    struct lock_wish *before = wish_of(txn, retry);
    struct lock_wish wish = {0, range, exclusive, 0};
    if (in_turn)
        wish.ticket = before && before->ticket ? before->ticket : ++engine->lock_tickets;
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
    if (enqueue(txn, before, &wish) < 0)
        return -ENOMEM;
    if (in_turn)
        lock_enlist(txn);
    if (txn->is_locker || txn->parent)
        txn->victim = find_victim(txn, txn, ++engine->lock_tickets);
    if (txn->victim)
        return -EDEADLK;
    (void)wait_until(&engine->volume.waits, retry->lock_deadline_ns);
    return wait_for(&engine->volume.waits, WAIT_LOCK, wait_subject(blocker));
}

static int take_exclusive(struct txn *txn, struct key_range range)
{
    lock_enlist(txn);
    lock_note_taken(txn);
    changeset_charge(&txn->changes, RANGESET_SPAN_BYTES);
    return rangeset_add(&txn->exclusive, range);
}

int txn_lock(struct txn *txn, struct key key)
{
    assert(txn->retry && !(txn->flags & (TXN_INSTANT | TXN_READ_ONLY)));
    const struct key_range range = key_range_of(key);
    if (txn->doom || rangeset_covers(&txn->exclusive, range))
        return txn->doom;
    const int rc = lock_wait(txn, range, true, true);
    return rc < 0 ? rc : take_exclusive(txn, range);
}

static bool fails_to_inherit(void *context, struct key_range range)
{
    struct txn *parent = context;
    return !rangeset_covers(&parent->exclusive, range) && take_exclusive(parent, range) < 0;
}

int lock_pass_to_parent(const struct txn *txn)
{
    return rangeset_any(&txn->exclusive, fails_to_inherit, txn->parent) ? -ENOMEM : 0;
}
