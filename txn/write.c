/* Writing, and looking at what has been written. */
#include "changeset/codec.h"
#include "txn/life.h"
#include "txn/read.h"

#include <errno.h>
#include <stdlib.h>

static int put(struct txn *txn, const struct txn_slot *slot, const struct record *record,
               struct write_rules rules)
{
    struct write *write = slot->write;
    struct item *item;
    const bool merges = rules.merge == MERGE_THREE_WAY && !(txn->flags & TXN_INSTANT);
    int rc = item_redo_in(&txn->engine->spare_items, slot->item, record, &item);
    if (rc == 0)
        rc = changeset_write_at(&txn->changes, &write, record->key, item, rules,
                                (struct write_base){merges ? slot->item : NULL, txn->snapshot.seq});
    if (rc < 0)
        return rc;
    if (slot->segment) {
        write->plan.segment = slot->segment;
        write->plan.old = (struct item *)slot->item;
        write->plan.is_located = true;
    }
    if (txn_is_untracked(txn)) /* it only looks ahead, and may never get this far in earnest */
        return txn->changes.memory > txn->engine->settings.memory_bytes / 2 ? -ENOMEM : 0;
    return life_check_size(txn);
}

int txn_write_at(struct txn *txn, const struct txn_slot *slot, const struct record *record,
                 struct write_rules rules)
{
    assert(txn->retry);
    assert(!slot || !slot->item || key_equal(slot->item->node.key, record->key));
    if ((txn->flags & TXN_READ_ONLY) || !txn_may_commit(txn))
        return -EROFS;
    /* Taking a lock can move the snapshot, and with it the item. */
    const bool locks = rules.conflicts && (txn->flags & TXN_LOCKING) && !txn_is_untracked(txn);
    const bool patches = record->type == RECORD_PATCH;
    struct txn_slot found;
    if (!slot || locks || (patches && slot->item && !item_value(slot->item))) {
        int rc = locks ? txn_lock(txn, record->key) : 0;
        if (rc == 0)
            rc = txn_find(txn, record->key, patches, &found);
        if (rc != 0)
            return rc;
        slot = &found;
    }
    return slot->item || record->type != RECORD_DELETE ? put(txn, slot, record, rules) : 0;
}

int txn_write_by(struct txn *txn, const struct record *record, struct write_rules rules)
{
    return txn_write_at(txn, NULL, record, rules);
}

int txn_write(struct txn *txn, const struct record *record)
{
    return txn_write_at(txn, NULL, record, WRITE_RULES_USUAL);
}

int txn_export(const struct txn *txn, struct buffer *out, size_t limit)
{
    assert(!txn->retry && !txn->plan.prepared);
    int rc = txn->doom ? txn->doom : changeset_encode(&txn->changes, txn->snapshot.seq, out, limit);
    if (rc == 0 && txn->watched.hi != 0)
        rc = change_encode(out, limit,
                           &(struct change){CHANGE_READ, .range = key_range_of(txn->watched)});
    return rc;
}

static int import_change(struct txn *txn, const struct change *change, bool *has_snapshot)
{
    if (change->type == CHANGE_RECORD)
        return txn_write(txn, &change->record);
    if (change->type == CHANGE_SNAPSHOT)
        *has_snapshot = change->seq == txn->snapshot.seq;
    if (!*has_snapshot || (txn->flags & (TXN_INSTANT | TXN_READ_ONLY)))
        return -EBADMSG;
    const int rc = change->type == CHANGE_SNAPSHOT ? 0 : changeset_add(&txn->changes, change);
    return rc < 0 ? rc : life_check_size(txn);
}

/* After a wait it goes on, so that all the segments that it needs are restored at the same time. */
int txn_import(struct txn *txn, struct decoder in)
{
    assert(txn->retry);
    int outcome = txn->doom;
    bool has_snapshot = false;
    for (struct change change; !txn->doom && change_decode(&in, &change);) {
        const int rc = import_change(txn, &change, &has_snapshot);
        if (rc < 0 && (rc != -E_WAIT || !txn_look_ahead(txn)))
            return rc;
        if (rc < 0)
            outcome = rc;
    }
    return in.failed ? -EBADMSG : outcome;
}

size_t txn_write_count(const struct txn *txn)
{
    return txn->changes.count;
}

bool txn_has_written(const struct txn *txn, struct key_range range)
{
    return changeset_first_in(&txn->changes, range) != NULL;
}

bool txn_step_has_written(const struct txn *txn)
{
    return txn->changes.step_writes != NULL;
}

int txn_each_written(const struct txn *txn, struct key_range range,
                     int (*visit)(void *context, struct key key), void *context)
{
    int rc = 0;
    for (struct write *write = changeset_seek(&txn->changes, range.first);
         rc == 0 && write && !key_less(range.last, write->node.key); write = changeset_next(write))
        rc = visit(context, write->node.key);
    return rc;
}

void txn_revise(struct txn *txn, void (*revise)(void *context, struct item *item), void *context)
{
    assert(!txn->plan.prepared);
    for (struct write *write = changeset_first(&txn->changes); write;
         write = changeset_next(write)) {
        if (write->rules.merge == MERGE_THREE_WAY && write->item)
            revise(context, write->item);
    }
}

static int visit_write(struct txn *txn, const struct write *write, enum txn_span span,
                       int (*visit)(void *context, const struct txn_change *change), void *context)
{
    struct txn_change change = {write->node.key, write->plan.old, write->item,
                                write->rules.conflicts};
    int rc = 0;
    if (span == TXN_PREPARED && !write->plan.segment)
        return 0;
    if (span == TXN_IN_STEP && write->first_step != write->step)
        change.before = write->was;
    else if (span == TXN_SINCE_BEGIN && write->base)
        change.before = write->base;
    else if (span != TXN_PREPARED)
        rc = read_committed(txn, change.key, false, &change.before);
    return rc < 0 || (!change.before && !change.after) ? rc : visit(context, &change);
}

static int compare_writes(const void *a, const void *b)
{
    const struct key left = (*(struct write *const *)a)->node.key;
    const struct key right = (*(struct write *const *)b)->node.key;
    return key_less(left, right) ? -1 : key_less(right, left);
}

static int each_in_step(struct txn *txn,
                        int (*visit)(void *context, const struct txn_change *change), void *context)
{
    struct buffer list = {0};
    int rc = 0;
    for (struct write *write = txn->changes.step_writes; write && rc == 0;
         write = write->next_in_step)
        rc = buffer_append(&list, &write, sizeof(struct write *));
    const size_t count = BUFFER_COUNT(&list, struct write *);
    if (count > 0)
        qsort(list.bytes, count, sizeof(struct write *), compare_writes);
    for (size_t i = 0; rc == 0 && i < count; i++)
        rc = visit_write(txn, BUFFER_ITEMS(&list, struct write *)[i], TXN_IN_STEP, visit, context);
    buffer_free(&list);
    return rc;
}

/* Starts every restore that visiting the writes needs. Starting over at each absent segment would
 * take time by the square of their number. */
static int gather_committed(struct txn *txn)
{
    int outcome = 0;
    for (struct write *write = changeset_first(&txn->changes); write;
         write = changeset_next(write)) {
        const struct item *item;
        const int rc = write->base ? 0 : read_committed(txn, write->node.key, false, &item);
        if (rc < 0 && rc != -E_WAIT)
            return rc;
        if (rc < 0)
            outcome = rc;
    }
    return outcome;
}

void txn_keep_segments(struct txn *txn)
{
    struct store *store = &txn->engine->store;
    for (struct write *write = changeset_first(&txn->changes); write;) {
        struct segment *segment = store_find(store, write->node.key);
        const struct key last = segment ? segment->node.key : write->node.key;
        if (segment && segment->state == SEGMENT_RESIDENT)
            (void)store_use(store, write->node.key, &segment);
        write = key_equal(last, KEY_MAX) ? NULL : changeset_seek(&txn->changes, key_after(last));
    }
    store_need_again(store);
}

int txn_each_change(struct txn *txn, enum txn_span span,
                    int (*visit)(void *context, const struct txn_change *change), void *context)
{
    assert(span != TXN_IN_STEP || txn->retry);
    if (span == TXN_IN_STEP)
        return each_in_step(txn, visit, context);
    int rc = span == TXN_SINCE_BEGIN ? gather_committed(txn) : 0;
    for (struct write *write = changeset_first(&txn->changes); write && rc == 0;
         write = changeset_next(write))
        rc = visit_write(txn, write, span, visit, context);
    return rc;
}
