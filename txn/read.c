#include "txn/read.h"

#include "txn/life.h"
#include "txn/lock.h"

#include <errno.h>

/* A read-only transaction tracks its reads only so that it can move on, and only this many. */
enum {
    READ_ONLY_RANGES_MAX = 1024
};

static bool range_changed(void *context, struct key_range range)
{
    struct txn *txn = context;
    const uint64_t object = key_object(range.first);
    const struct idmap_slot *excuse =
        txn->excused.count > 0 && object != 0 && object == key_object(range.last)
            ? idmap_find(&txn->excused, object)
            : NULL;
    const uint64_t seq = max_u64(txn->snapshot.seq, excuse ? excuse->number : 0);
    return history_conflict(&txn->engine->history, range, seq, &txn->conflict);
}

void txn_excuse_next_commit(struct txn *txn, uint64_t object)
{
    assert(object != 0 && !(txn->flags & TXN_INSTANT));
    const struct key_range all = {key_make(object, KEY_INODE, 0),
                                  key_make(object, KEY_KIND_LAST, UINT64_MAX)};
    struct idmap_slot *excuse =
        txn->doom || range_changed(txn, all) ? NULL : idmap_ensure(&txn->excused, object);
    if (excuse)
        excuse->number = txn->engine->wal.totals.seq + 1;
}

void txn_unexcuse(struct txn *txn, uint64_t object)
{
    if (idmap_find(&txn->excused, object))
        idmap_remove(&txn->excused, object);
}

bool txn_is_outdated(struct txn *txn)
{
    return txn->snapshot.seq < txn->engine->wal.totals.seq &&
           ((txn->watched.hi != 0 && range_changed(txn, key_range_of(txn->watched))) ||
            rangeset_any(&txn->changes.reads, range_changed, txn));
}

/* If all that it has read is unchanged, a transaction might as well have begun now. */
void txn_advance(struct txn *txn)
{
    assert(!(txn->flags & TXN_INSTANT) && !txn->is_over);
    txn->stale = txn->stale || txn_is_outdated(txn);
    if (!txn->stale)
        history_open(&txn->engine->history, &txn->snapshot, txn->engine->wal.totals.seq);
}

struct catch_up {
    struct txn *txn;
    struct key excused;
    int (*changed)(void *context, struct key key, bool was_excused);
    void *context;
};

static int check_change(void *context, struct key key, uint32_t traits)
{
    const struct catch_up *catch_up = context;
    struct txn *txn = catch_up->txn;
    if (!(traits & HISTORY_CONFLICTS) || !range_changed(txn, key_range_of(key)) ||
        key_equal(key, catch_up->excused) ||
        !(txn->stale || key_equal(key, txn->watched) || txn_has_read(txn, key_range_of(key))))
        return 0;
    txn->conflict = key;
    return -EAGAIN;
}

static int report_change(void *context, struct key key, uint32_t traits)
{
    const struct catch_up *catch_up = context;
    return catch_up->changed(catch_up->context, key,
                             (traits & HISTORY_CONFLICTS) && key_equal(key, catch_up->excused));
}

/* It goes by what has changed and not by what was read, since it may be called at every lock. */
int txn_catch_up(struct txn *txn, struct key excused,
                 int (*changed)(void *context, struct key key, bool was_excused), void *context)
{
    assert(!(txn->flags & TXN_INSTANT) && !txn->plan.prepared);
    struct history *history = &txn->engine->history;
    struct catch_up catch_up = {txn, excused, changed, context};
    if (txn->doom || (txn->stale && txn_is_outdated(txn)))
        return txn->doom ? txn->doom : -EAGAIN;
    int rc = history_each_since(history, txn->snapshot.seq, check_change, &catch_up);
    if (rc == 0)
        rc = history_each_since(history, txn->snapshot.seq, report_change, &catch_up);
    if (rc == 0)
        history_open(history, &txn->snapshot, txn->engine->wal.totals.seq);
    return rc;
}

struct revalidation {
    struct txn *txn;
    txn_matters_fn *matters;
};

static int revalidate(void *context, struct key key, uint32_t traits)
{
    const struct revalidation *revalidation = context;
    struct txn *txn = revalidation->txn;
    const struct item *read;
    if (((txn->flags & TXN_LOCKING) && !(traits & HISTORY_PLAIN)) ||
        !txn_has_read(txn, key_range_of(key)) || idmap_find(&txn->excused, key_object(key)) ||
        !history_find(&txn->engine->history, key, txn->snapshot.seq, &read) || !read)
        return 0;
    const struct write *write = changeset_find(&txn->changes, key);
    if (!revalidation->matters(txn, read, write ? write->item : read))
        return 0;
    txn->conflict = key;
    txn->engine->conflicts++;
    return -EAGAIN;
}

int txn_validate_commutative(struct txn *txn, txn_matters_fn *matters)
{
    if (txn->doom || !changeset_first(&txn->changes))
        return 0;
    return history_each_since(&txn->engine->history, txn->snapshot.seq, revalidate,
                              &(struct revalidation){txn, matters});
}

bool txn_has_read(const struct txn *txn, struct key_range range)
{
    return rangeset_overlaps(&txn->changes.reads, range);
}

bool txn_has_read_all(const struct txn *txn, struct key_range range)
{
    return rangeset_covers(&txn->changes.reads, range);
}

bool txn_read_has_changed(struct txn *txn, struct key key)
{
    return range_changed(txn, key_range_of(key)) && txn_has_read(txn, key_range_of(key));
}

static bool tracks_reads(const struct txn *txn)
{
    return !(txn->flags & TXN_INSTANT) && !txn_is_untracked(txn);
}

/* Beyond its bound, it is as if it had read everything. */
static void track_in_read_only(struct txn *txn, struct key_range range)
{
    if (txn->stale)
        return;
    txn->stale = txn->changes.reads.count == READ_ONLY_RANGES_MAX ||
                 changeset_add_read(&txn->changes, range) < 0;
    if (txn->stale)
        changeset_forget_reads(&txn->changes);
}

static int track_read(struct txn *txn, struct key_range range)
{
    if (!tracks_reads(txn) || rangeset_covers(&txn->changes.reads, range))
        return 0;
    if (txn->flags & TXN_READ_ONLY) {
        track_in_read_only(txn, range);
        return 0;
    }
    const bool locking = txn->flags & TXN_LOCKING;
    int rc = locking ? lock_wait(txn, range, false, true) : 0;
    if (rc < 0)
        return rc;
    const uint64_t seq = txn->snapshot.seq;
    if (locking && range_changed(txn, range))
        txn_advance(txn);
    rc = changeset_add_read(&txn->changes, range);
    if (rc == 0)
        rc = life_check_size(txn);
    if (rc < 0 || txn->snapshot.seq == seq)
        return rc;
    /* The step holds values that may since have had commutative changes, so it starts again. */
    return wait_yield(&txn->engine->volume.waits);
}

static void depend_on(struct txn *txn, uint64_t seq)
{
    txn->needs_seq = max_u64(txn->needs_seq, min_u64(seq, txn->snapshot.seq));
}

int read_committed(struct txn *txn, struct key key, bool with_value, const struct item **item)
{
    assert(!txn->is_over);
    assert(txn->snapshot.open || txn->snapshot.seq == txn->engine->wal.totals.seq);
    struct engine *engine = txn->engine;
    if (txn->snapshot.open && history_find(&engine->history, key, txn->snapshot.seq, item)) {
        depend_on(txn, UINT64_MAX);
        return *item && with_value && !item_value(*item) ? -EIO : 0;
    }
    struct segment *segment;
    const int rc = store_use(&engine->store, key, &segment);
    if (rc < 0)
        return rc;
    depend_on(txn, segment->seq);
    struct item *latest = store_item(&engine->store, key);
    *item = latest;
    return latest && with_value ? store_load(&engine->store, latest) : 0;
}

/* Once the snapshot has moved on, the counts in an own write must agree with what it now sees. */
static int catch_up(struct txn *txn, struct write *write)
{
    if (!write->base || write->base_seq == txn->snapshot.seq)
        return 0;
    const struct item *committed;
    const int rc = read_committed(txn, write->node.key, true, &committed);
    if (rc < 0)
        return rc;
    write_merge(write, committed, txn->engine->merge);
    write->base_seq = txn->snapshot.seq;
    return 0;
}

static int read_key(struct txn *txn, struct key key, bool with_value, const struct item **item)
{
    struct write *write = changeset_find(&txn->changes, key);
    *item = write ? write->item : NULL;
    if (write)
        return catch_up(txn, write);
    int rc = txn->doom;
    if (rc == 0 && txn->for_update && (txn->flags & TXN_LOCKING) && !txn_is_untracked(txn) &&
        key_kind(key) == KEY_DATA)
        rc = txn_lock(txn, key);
    if (rc == 0)
        rc = track_read(txn, key_range_of(key));
    return rc < 0 ? rc : read_committed(txn, key, with_value, item);
}

int txn_get(struct txn *txn, struct key key, const struct item **item)
{
    return read_key(txn, key, true, item);
}

int txn_get_committed(struct txn *txn, struct key key, const struct item **item)
{
    return txn->doom ? txn->doom : read_committed(txn, key, true, item);
}

int txn_peek(struct txn *txn, struct key key, const struct item **item)
{
    return read_key(txn, key, false, item);
}

/* Narrows the range to end at the first key that any of the three sources has. */
static int first_candidate(struct txn *txn, struct key_range *range)
{
    const struct keymap_node *own = keymap_first_in(&txn->changes.writes.map, *range);
    if (own)
        range->last = own->key;
    if (txn->snapshot.open)
        history_first_in(&txn->engine->history, *range, &range->last);
    struct item *latest;
    uint64_t seq = 0;
    const int rc = store_first_in(&txn->engine->store, *range, &latest, &seq);
    if (rc == 0 && latest)
        range->last = latest->node.key;
    depend_on(txn, seq);
    return rc;
}

static int scan(struct txn *txn, struct key_range range, const struct item **item)
{
    for (struct key from = range.first;;) {
        struct key_range part = {from, range.last};
        int rc = first_candidate(txn, &part);
        const struct write *write = changeset_find(&txn->changes, part.last);
        *item = write ? write->item : NULL;
        if (rc == 0 && !write)
            rc = read_committed(txn, part.last, false, item);
        if (rc < 0 || *item || key_equal(part.last, range.last))
            return rc;
        from = key_after(part.last);
    }
}

/* A step that goes on from the key it has just deleted is clearing the range, and needs all of it.
 * Starting over at each absent segment would take time by the square of the range's length. The
 * reaper keeps what it has done instead. */
static int gather_if_clearing(struct txn *txn, struct key_range range)
{
    const struct write *last = txn->changes.step_writes;
    if (!last || last->item || !key_equal(key_after(last->node.key), range.first) ||
        key_equal(txn->gathered, range.last) || (txn->flags & TXN_RECLAIM))
        return 0;
    const int rc = store_gather(&txn->engine->store, range);
    if (rc == 0)
        txn->gathered = range.last;
    return rc;
}

int txn_first_in(struct txn *txn, struct key_range range, const struct item **item)
{
    assert(!key_less(range.last, range.first));
    int rc = txn->doom ? txn->doom : gather_if_clearing(txn, range);
    if (rc == 0)
        rc = scan(txn, range, item);
    if (rc == 0 && *item)
        range.last = (*item)->node.key; /* only that much has been read */
    return rc < 0 ? rc : track_read(txn, range);
}
