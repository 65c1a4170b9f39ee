/* Whether what a transaction has read is still true, and moving its snapshot on if so. */
#include "txn/read.h"

#include <errno.h>

void txn_excuse_next_commit(struct txn *txn, uint64_t object)
{
    assert(object != 0 && !(txn->flags & TXN_INSTANT));
    const struct key_range all = {key_make(object, KEY_INODE, 0),
                                  key_make(object, KEY_KIND_LAST, UINT64_MAX)};
    struct idmap_slot *excuse =
        txn->doom || read_has_changed(txn, all) ? NULL : idmap_ensure(&txn->excused, object);
    if (excuse)
        excuse->number = txn_latest_seq(txn) + !txn->parent;
}

void txn_unexcuse(struct txn *txn, uint64_t object)
{
    if (idmap_find(&txn->excused, object))
        idmap_remove(&txn->excused, object);
}

static bool range_changed(void *txn, struct key_range range)
{
    return read_has_changed(txn, range);
}

bool txn_is_outdated(struct txn *txn)
{
    return txn->snapshot.seq < txn_latest_seq(txn) &&
           ((txn->watched.hi != 0 && read_has_changed(txn, key_range_of(txn->watched))) ||
            rangeset_any(&txn->changes.reads, range_changed, txn));
}

/* If all that it has read is unchanged, a transaction might as well have begun now. */
void txn_advance(struct txn *txn)
{
    assert(!(txn->flags & TXN_INSTANT) && !txn->is_over);
    txn->stale = txn->stale || txn_is_outdated(txn);
    if (!txn->stale)
        history_open(txn_history(txn), &txn->snapshot, txn_latest_seq(txn));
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
    if (!(traits & HISTORY_CONFLICTS) || !read_has_changed(txn, key_range_of(key)) ||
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
    struct history *history = txn_history(txn);
    struct catch_up catch_up = {txn, excused, changed, context};
    if (txn->doom || (txn->stale && txn_is_outdated(txn)))
        return txn->doom ? txn->doom : -EAGAIN;
    int rc = history_each_since(history, txn->snapshot.seq, check_change, &catch_up);
    if (rc == 0)
        rc = history_each_since(history, txn->snapshot.seq, report_change, &catch_up);
    if (rc == 0)
        history_open(history, &txn->snapshot, txn_latest_seq(txn));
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
        !txn_has_read(txn, key_range_of(key)) || idmap_find(&txn->excused, key_object(key)))
        return 0;
    const int rc = read_committed(txn, key, false, &read);
    if (rc < 0 || !read)
        return rc;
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
    return history_each_since(txn_history(txn), txn->snapshot.seq, revalidate,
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
    return read_has_changed(txn, key_range_of(key)) && txn_has_read(txn, key_range_of(key));
}
