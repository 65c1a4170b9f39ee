/* The private write set, and undoing a step's part of it. */
#include "txn/parts.h"

#include <errno.h>
#include <stdlib.h>

static bool is_whole_block(const struct item *item)
{
    return item && item->size == BLOCK_BYTES;
}

static void drop_item(struct txn *txn, struct item *item)
{
    txn_account(txn, -(int64_t)item_memory(item));
    txn->external_blocks -= is_whole_block(item);
    free(item);
}

static void free_write(struct keymap_node *node)
{
    struct txn_write *write = CONTAINER_OF(node, struct txn_write, node);
    free(write->item);
    free(write->base);
    free(write->was);
    free(write);
}

void write_drop_all(struct txn *txn)
{
    keytable_clear(&txn->writes, free_write);
    txn->step_writes = NULL;
    txn->external_blocks = 0;
    numbers_free(&txn->stamps);
    numbers_free(&txn->newly_changed);
}

void write_keep_step(struct txn *txn)
{
    for (struct txn_write *write = txn->step_writes; write; write = write->next_in_step) {
        drop_item(txn, write->was);
        write->was = NULL;
    }
    txn->step_writes = NULL;
}

bool txn_look_ahead(struct txn *txn)
{
    if (txn->flags & TXN_INSTANT)
        return true;
    txn->untracked = !txn->doom && txn->wish.call != txn->retry;
    return txn->untracked;
}

void write_undo_step(struct txn *txn)
{
    txn->untracked = false;
    while (txn->step_writes) {
        struct txn_write *write = txn->step_writes;
        txn->step_writes = write->next_in_step;
        drop_item(txn, write->item);
        write->item = write->was;
        write->was = NULL;
        write->conflicts = write->did_conflict;
        if (write->new_in_step) {
            txn_account(txn, -(int64_t)(sizeof(*write) + item_memory(write->base)));
            keytable_remove(&txn->writes, &write->entry);
            free_write(&write->node);
        }
    }
}

static struct txn_write *add_write(struct txn *txn, struct key key, const struct item *committed,
                                   bool keep_base)
{
    struct txn_write *write = malloc(sizeof(*write));
    if (!write)
        return NULL;
    *write =
        (struct txn_write){.node.key = key, .base_seq = txn->snapshot.seq, .new_in_step = true};
    if (committed && keep_base && !(write->base = item_copy(committed))) {
        free(write);
        return NULL;
    }
    keytable_insert(&txn->writes, &write->entry);
    txn_account(txn, (int64_t)(sizeof(*write) + item_memory(write->base)));
    return write;
}

static void set_item(struct txn *txn, struct txn_write *write, struct item *item)
{
    if (write->step == txn->step) {
        drop_item(txn, write->item);
    } else {
        write->new_in_step = write->step == 0;
        write->step = txn->step;
        write->was = write->item;
        write->did_conflict = write->conflicts;
        write->next_in_step = txn->step_writes;
        txn->step_writes = write;
    }
    write->item = item;
    txn_account(txn, item_memory(item));
    txn->external_blocks += is_whole_block(item);
}

static int apply(struct txn *txn, const struct record *record, bool conflicts, txn_merge_fn *merge)
{
    assert(txn->retry);
    if ((txn->flags & TXN_READ_ONLY) || !txn_may_commit(txn))
        return -EROFS;
    const struct item *old = NULL;
    int rc =
        conflicts && (txn->flags & TXN_LOCKING) && !txn->untracked ? txn_lock(txn, record->key) : 0;
    if (rc == 0)
        rc = (record->type == RECORD_PATCH ? txn_get : txn_peek)(txn, record->key, &old);
    if (rc < 0 || (!old && record->type == RECORD_DELETE))
        return rc;

    struct item *item;
    rc = item_redo(old, record, &item);
    if (rc < 0)
        return rc;
    struct txn_write *write = write_find(txn, record->key);
    if (!write)
        write = add_write(txn, record->key, old, merge && !(txn->flags & TXN_INSTANT));
    if (!write) {
        free(item);
        return -ENOMEM;
    }
    set_item(txn, write, item);
    write->conflicts |= conflicts;
    if (merge)
        write->merge = merge;
    if (txn->untracked) /* the step is only looking ahead, and may never get this far in earnest */
        return txn->memory > txn->engine->settings.memory_bytes / 2 ? -ENOMEM : 0;
    return txn_check_size(txn);
}

int txn_write(struct txn *txn, const struct record *record)
{
    return apply(txn, record, true, NULL);
}

int txn_write_mergeable(struct txn *txn, const struct record *record, bool conflicts,
                        txn_merge_fn *merge)
{
    return apply(txn, record, conflicts, merge);
}

bool txn_has_written(const struct txn *txn, struct key_range range)
{
    return keymap_first_in(&txn->writes.map, range) != NULL;
}

bool txn_step_has_written(const struct txn *txn)
{
    return txn->step_writes != NULL;
}

int txn_each_written(const struct txn *txn, int (*visit)(void *context, struct key key),
                     void *context)
{
    int rc = 0;
    for (struct txn_write *write = write_first(txn); write && rc == 0; write = write_next(write))
        rc = visit(context, write->node.key);
    return rc;
}

void txn_revise(struct txn *txn, void (*revise)(void *context, struct item *item), void *context)
{
    assert(!txn->plan.prepared);
    for (struct txn_write *write = write_first(txn); write; write = write_next(write)) {
        if (write->merge && write->item)
            revise(context, write->item);
    }
}

static int visit_write(struct txn *txn, const struct txn_write *write, enum txn_span span,
                       int (*visit)(void *context, const struct txn_change *change), void *context)
{
    struct txn_change change = {write->node.key, write->old, write->item, write->conflicts};
    int rc = 0;
    if (span == TXN_PREPARED && !write->segment)
        return 0;
    if (span == TXN_IN_STEP && !write->new_in_step)
        change.before = write->was;
    else if (span == TXN_SINCE_BEGIN && write->base)
        change.before = write->base;
    else if (span != TXN_PREPARED)
        rc = read_committed(txn, change.key, false, &change.before);
    return rc < 0 || (!change.before && !change.after) ? rc : visit(context, &change);
}

static int compare_writes(const void *a, const void *b)
{
    const struct key left = (*(struct txn_write *const *)a)->node.key;
    const struct key right = (*(struct txn_write *const *)b)->node.key;
    return key_less(left, right) ? -1 : key_less(right, left);
}

static int each_in_step(struct txn *txn,
                        int (*visit)(void *context, const struct txn_change *change), void *context)
{
    struct buffer list = {0};
    int rc = 0;
    for (struct txn_write *write = txn->step_writes; write && rc == 0; write = write->next_in_step)
        rc = buffer_append(&list, &write, sizeof(struct txn_write *));
    const size_t count = BUFFER_COUNT(&list, struct txn_write *);
    if (count > 0)
        qsort(list.bytes, count, sizeof(struct txn_write *), compare_writes);
    for (size_t i = 0; rc == 0 && i < count; i++)
        rc = visit_write(txn, BUFFER_ITEMS(&list, struct txn_write *)[i], TXN_IN_STEP, visit,
                         context);
    buffer_free(&list);
    return rc;
}

/* Starts every restore that visiting the writes needs. Starting over at each absent segment would
 * take time by the square of their number. */
static int gather_committed(struct txn *txn)
{
    int outcome = 0;
    for (struct txn_write *write = write_first(txn); write; write = write_next(write)) {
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
    for (struct keymap_node *node = keymap_first(&txn->writes.map); node;) {
        struct segment *segment = store_find(store, node->key);
        const struct key last = segment ? segment->node.key : node->key;
        if (segment && segment->state == SEGMENT_RESIDENT)
            (void)store_use(store, node->key, &segment);
        node = key_equal(last, KEY_MAX) ? NULL : keymap_seek(&txn->writes.map, key_after(last));
    }
    store_need_again(store);
}

int txn_each_change(struct txn *txn, enum txn_span span,
                    int (*visit)(void *context, const struct txn_change *change), void *context)
{
    if (span == TXN_IN_STEP)
        return each_in_step(txn, visit, context);
    int rc = span == TXN_SINCE_BEGIN ? gather_committed(txn) : 0;
    for (struct txn_write *write = write_first(txn); write && rc == 0; write = write_next(write))
        rc = visit_write(txn, write, span, visit, context);
    return rc;
}
