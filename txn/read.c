#include "txn/read.h"

#include "txn/life.h"
#include "txn/lock.h"
#include "txn/nest.h"

#include <errno.h>

/* A read-only transaction tracks its reads only so that it can move on, and only this many. */
enum {
    READ_ONLY_RANGES_MAX = 1024
};

bool read_has_changed(struct txn *txn, struct key_range range)
{
    const uint64_t object = key_object(range.first);
    const struct idmap_slot *excuse =
        txn->excused.count > 0 && object != 0 && object == key_object(range.last)
            ? idmap_find(&txn->excused, object)
            : NULL;
    const uint64_t seq = max_u64(txn->snapshot.seq, excuse ? excuse->number : 0);
    return history_conflict(txn_history(txn), range, seq, &txn->conflict);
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

/* Its ancestors come first, since it sees the store through them. Sets *moved if a snapshot has. */
static int add_read(struct txn *txn, struct key_range range, bool locked, bool *moved)
{
    int rc = txn->parent ? add_read(txn->parent, range, locked, moved) : 0;
    if (rc < 0 || rangeset_covers(&txn->changes.reads, range))
        return rc;
    if (txn->flags & TXN_READ_ONLY) {
        track_in_read_only(txn, range);
        return 0;
    }
    const uint64_t seq = txn->snapshot.seq;
    if ((locked || (txn->flags & TXN_LOCKING)) && read_has_changed(txn, range))
        txn_advance(txn);
    *moved |= txn->snapshot.seq != seq;
    if (txn->flags & TXN_LOCKING)
        lock_note_taken(txn);
    return changeset_add_read(&txn->changes, range);
}

static int track_read(struct txn *txn, struct key_range range)
{
    if (!tracks_reads(txn) || rangeset_covers(&txn->changes.reads, range))
        return 0;
    const bool locking = nest_locks_reads(txn);
    bool moved = false;
    int rc = locking ? lock_wait(txn, range, false, true) : 0;
    if (rc == 0 && (txn->parent || !(txn->flags & TXN_READ_ONLY)))
        rc = life_check_size(txn);
    if (rc == 0)
        rc = add_read(txn, range, locking, &moved);
    /* The step holds values that may since have had commutative changes, so it starts again. */
    return rc == 0 && moved ? wait_yield(&txn->engine->volume.waits) : rc;
}

static void depend_on(struct txn *txn, uint64_t seq)
{
    txn->needs_seq = max_u64(txn->needs_seq, min_u64(seq, txn->snapshot.seq));
}

struct remerge {
    const struct write *write;
    const struct item *committed;
    merge_fn *merge;
};

static void merge_version(void *context, struct item *version)
{
    const struct remerge *remerge = context;
    write_merge_into(remerge->write, remerge->committed, remerge->merge, version);
}

/* Once a snapshot has moved on, the counts in an own write must agree with what it now sees. So
 * must those in the earlier versions that its children see. */
static int catch_up(struct txn *txn, struct write *write)
{
    if (!write->base || (write->base_seq == txn->snapshot.seq && !txn->parent))
        return 0;
    struct remerge remerge = {write, .merge = txn->engine->merge};
    const int rc = read_committed(txn, write->node.key, true, &remerge.committed);
    if (rc < 0)
        return rc;
    if (txn->nested)
        history_revise(txn->nested, write->node.key, merge_version, &remerge);
    write_merge(write, remerge.committed, remerge.merge);
    write->base_seq = txn->snapshot.seq;
    return 0;
}

/* The write of its parent that the snapshot shows, in some version, or NULL. */
static struct write *inherited_write(const struct txn *txn, struct key key)
{
    struct write *write = changeset_find(&txn->parent->changes, key);
    return write && write->first_step <= txn->snapshot.seq ? write : NULL;
}

static int read_in_parent(struct txn *txn, struct key key, bool with_value,
                          const struct item **item)
{
    struct write *write = inherited_write(txn, key);
    if (!write)
        return read_committed(txn->parent, key, with_value, item);
    if (!history_find(txn_history(txn), key, txn->snapshot.seq, item))
        *item = write->item;
    return catch_up(txn->parent, write);
}

/* Inlined by force, because every read of a batch ends here. */
__attribute__((always_inline)) static inline int
read_segment(struct txn *txn, struct key key, bool with_value, struct txn_slot *slot)
{
    struct store *store = &txn->engine->store;
    const int rc = store_use(store, key, &slot->segment);
    if (rc < 0)
        return rc;
    depend_on(txn, slot->segment->seq);
    struct item *latest = store_item(store, key);
    slot->item = latest;
    return latest && with_value && !item_value(latest) ? store_load(store, latest) : 0;
}

static int read_through_copy(struct txn *txn, struct key key, bool with_value,
                             struct txn_slot *slot)
{
    struct store *store = &txn->engine->store;
    const struct copy *copy;
    int rc = store_use_copy(store, key, &copy);
    if (rc < 0)
        return rc;
    if (copy) {
        depend_on(txn, copy->seq);
        slot->item = copy->item;
        return 0;
    }
    rc = read_segment(txn, key, with_value, slot);
    if (rc == 0)
        store_add_copy(store, slot->segment, key, slot->item);
    return rc;
}

static inline int read_latest(struct txn *txn, struct key key, bool with_value,
                              struct txn_slot *slot)
{
    assert(!txn->is_over);
    assert(txn->snapshot.open || txn->snapshot.seq == txn->engine->wal.totals.seq);
    return txn->copies_reads ? read_through_copy(txn, key, with_value, slot)
                             : read_segment(txn, key, with_value, slot);
}

int read_committed(struct txn *txn, struct key key, bool with_value, const struct item **item)
{
    assert(!txn->is_over);
    if (txn->parent)
        return read_in_parent(txn, key, with_value, item);
    if (txn->snapshot.open && history_find(&txn->engine->history, key, txn->snapshot.seq, item)) {
        depend_on(txn, UINT64_MAX);
        return *item && with_value && !item_value(*item) ? -EIO : 0;
    }
    struct txn_slot slot = {.item = NULL};
    const int rc = read_latest(txn, key, with_value, &slot);
    *item = slot.item;
    return rc;
}

int read_untracked(struct txn *txn, struct key key, const struct item **item)
{
    struct write *write = changeset_find(&txn->changes, key);
    *item = write ? write->item : NULL;
    return write ? catch_up(txn, write) : read_committed(txn, key, false, item);
}

const struct item *txn_glance_at_latest(const struct txn *txn, struct key key)
{
    for (const struct txn *above = txn->parent; above; above = above->parent) {
        const struct write *write = changeset_find(&above->changes, key);
        if (write)
            return write->item;
    }
    return store_item(&txn->engine->store, key);
}

const struct item *txn_glance_at_replaced(const struct txn *txn, struct key key)
{
    const struct item *item = NULL;
    if (txn->parent && !inherited_write(txn, key))
        return store_item(&txn->engine->store, key);
    (void)history_find(txn_history(txn), key, txn->snapshot.seq, &item);
    return item;
}

static int read_tracked(struct txn *txn, struct key key, bool with_value, const struct item **item)
{
    int rc = 0;
    if (txn->for_update && (txn->flags & TXN_LOCKING) && !txn_is_untracked(txn) &&
        key_kind(key) == KEY_DATA)
        rc = txn_lock(txn, key);
    if (rc == 0)
        rc = track_read(txn, key_range_of(key));
    return rc < 0 ? rc : read_committed(txn, key, with_value, item);
}

int txn_find(struct txn *txn, struct key key, bool with_value, struct txn_slot *slot)
{
    struct write *write = changeset_find(&txn->changes, key);
    *slot = (struct txn_slot){.item = write ? write->item : NULL, .write = write};
    if (write)
        return catch_up(txn, write);
    if (txn->doom)
        return txn->doom;
    return txn->flags & TXN_INSTANT ? read_latest(txn, key, with_value, slot)
                                    : read_tracked(txn, key, with_value, &slot->item);
}

int txn_get_committed(struct txn *txn, struct key key, const struct item **item)
{
    return txn->doom ? txn->doom : read_committed(txn, key, true, item);
}

/* Narrows the range to end at the first key that any of the sources has. */
static int first_candidate(struct txn *txn, struct key_range *range)
{
    const struct write *own = changeset_first_in(&txn->changes, *range);
    if (own)
        range->last = own->node.key;
    if (txn->parent)
        return first_candidate(txn->parent, range);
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
