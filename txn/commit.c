/* Commit. txn_prepare validates, finds what each write replaces, is admitted, and takes all the
 * memory and blocks that are needed. txn_install then appends the records and swaps the items in,
 * which cannot fail. The commit is visible from then on, and durable when the log says so. */
#include "txn/life.h"
#include "txn/lock.h"
#include "txn/payload.h"
#include "txn/spill.h"

#include <errno.h>
#include <stdlib.h>

enum {
    PAYLOAD_BLOCKS_MIN = 16, /* below this, the log is quicker than a second flush */
};

#define RING_BYTES_MAX MIB /* of one commit's records; more are spilled */

/* What the writes come to. */
struct survey {
    uint64_t external_count;
    uint64_t log_bytes;
    struct demand demand;
};

static int respect_locks(struct txn *txn)
{
    if ((txn->flags & TXN_PLAIN) || !lock_others_exist(txn))
        return 0;
    for (struct write *write = changeset_first(&txn->changes); write;
         write = changeset_next(write)) {
        const int rc = lock_wait(txn, key_range_of(write->node.key), write->rules.conflicts, false);
        if (rc < 0)
            return rc;
    }
    return 0;
}

static int find_old(struct store *store, struct write *write)
{
    const bool is_located = write->plan.is_located;
    write->plan.is_located = false;
    if (is_located)
        return 0;
    const int rc = store_use(store, write->node.key, &write->plan.segment);
    if (rc == 0)
        write->plan.old = store_item(store, write->node.key);
    return rc;
}

/* Finds each write's segment and old item. Starts every restore that is needed, not just one. */
static int locate(struct txn *txn)
{
    struct store *store = &txn->engine->store;
    int outcome = 0;
    for (struct write *write = changeset_first(&txn->changes); write;
         write = changeset_next(write)) {
        const int rc = find_old(store, write);
        if (rc < 0 && rc != -E_WAIT)
            return rc;
        if (rc < 0)
            outcome = rc;
        if (outcome < 0)
            continue;
        write->plan.external = false;
        if (write->base)
            write_merge(write, write->plan.old, txn->engine->merge);
        const struct item_span span = item_differing_span(write->plan.old, write->item);
        write->plan.difference = span;
        if (span.to - span.from < ITEM_SPAN_STEP && write_changes_nothing(write, write->plan.old))
            write->plan.segment = NULL;
    }
    return outcome;
}

static bool keeps_history(const struct txn *txn)
{
    return !(txn->flags & TXN_UNSEEN) && history_is_kept(&txn->engine->history, &txn->snapshot);
}

static bool must_load(const struct txn *txn, const struct write *write)
{
    return write->plan.segment && write->plan.old && !item_value(write->plan.old) &&
           history_wants(&txn->engine->history, write->node.key, &txn->snapshot);
}

/* The blocks of replaced values will be reused, so snapshots need the values themselves. */
static int load_for_snapshots(struct txn *txn)
{
    struct engine *engine = txn->engine;
    if (!keeps_history(txn))
        return 0;
    uint64_t bytes = 0;
    for (struct write *write = changeset_first(&txn->changes); write; write = changeset_next(write))
        bytes += must_load(txn, write) ? BLOCK_BYTES : 0;
    if (bytes > life_pin_limit(engine))
        life_expire_snapshots(engine, txn, 0);

    int outcome = 0;
    for (struct write *write = changeset_first(&txn->changes); write && bytes;
         write = changeset_next(write)) {
        const int rc = must_load(txn, write) ? store_load(&engine->store, write->plan.old) : 0;
        if (rc < 0 && rc != -EIO) /* damaged: the snapshot gets EIO, as it would have anyway */
            outcome = rc;
    }
    return outcome;
}

static bool is_new_block(const struct write *write)
{
    return write->plan.segment && write->item && write->item->size == BLOCK_BYTES &&
           key_kind(write->node.key) == KEY_DATA && write->item->form == ITEM_INLINE &&
           write->plan.difference.to - write->plan.difference.from > BLOCK_BYTES / 2;
}

static void choose_external(struct txn *txn)
{
    const struct ckpt *ckpt = &txn->engine->ckpt;
    uint64_t blocks = 0;
    for (struct write *write = changeset_first(&txn->changes); write;
         write = changeset_next(write)) {
        write->plan.external = is_new_block(write);
        blocks += write->plan.external;
    }
    /* An inline value takes a little more room, which an overwrite must not need on a
     * full store. */
    const bool tight = ckpt_spare_blocks(ckpt) < ckpt->reserve + 2 * (uint64_t)PAYLOAD_BLOCKS_MIN;
    for (struct write *write = changeset_first(&txn->changes); write;
         write = changeset_next(write)) {
        if (write->plan.segment && item_is_external(write->item))
            write->plan.external = true;
        else if (blocks < PAYLOAD_BLOCKS_MIN && !(tight && item_is_external(write->plan.old)))
            write->plan.external = false;
    }
}

static uint64_t logged_bytes(const struct write *write)
{
    if (write->plan.external)
        return item_cost(write->item, true).bytes;
    const struct record record = write_record(write);
    return record_bytes(&record);
}

/* The same whether the value is inline or external, so that overwriting it is never growth. */
static int64_t growth_bytes(const struct write *write)
{
    const struct item *old = write->plan.old;
    const struct item *next = write->item;
    if (old && next)
        return next->size - old->size;
    const int64_t head = 1 + (int64_t)key_bytes(write->node.key);
    return next ? head + next->size : -(head + old->size);
}

/* Surveys the writes to one segment, from *at on, and makes room in its lists. */
static int survey_segment(struct txn *txn, struct write **at, struct survey *survey)
{
    struct segment *segment = (*at)->plan.segment;
    struct item_cost cost = segment->cost;
    uint64_t log_bytes = 0;
    size_t dead = 0;
    for (; *at && (*at)->plan.segment == segment; *at = write_next_change(*at)) {
        const struct write *write = *at;
        item_cost_replace(&cost, write->plan.old, write->item, write->plan.external);
        log_bytes += logged_bytes(write);
        dead += item_is_external(write->plan.old);
        survey->demand.growth_bytes += growth_bytes(write);
        survey->external_count += write->plan.external;
        txn->plan.changes++;
        if (key_kind(write->node.key) == KEY_INODE)
            txn->plan.objects += (write->item != NULL) - (write->plan.old != NULL);
    }
    const int64_t balance = segment_balance(segment, cost);
    const int64_t paid = segment->balance > 0 ? segment->balance : 0;
    survey->demand.segments++;
    survey->log_bytes += log_bytes;
    survey->demand.debt += balance > paid ? (uint64_t)(balance - paid) : 0;
    const int rc = numbers_reserve(&segment->dead, dead);
    return rc < 0 ? rc : numbers_reserve(&segment->chain, (size_t)wal_blocks_for(log_bytes) + 1);
}

static int survey_writes(struct txn *txn, struct survey *survey)
{
    for (struct write *write = txn_first_change(txn); write;) {
        if (survey_segment(txn, &write, survey) < 0)
            return -ENOMEM;
    }
    struct demand *demand = &survey->demand;
    demand->blocks = survey->external_count;
    demand->ring_bytes = survey->log_bytes;
    txn->plan.charged = demand->debt;
    txn->plan.spills =
        survey->log_bytes > min_u64(RING_BYTES_MAX, txn->engine->wal.blocks * BLOCK_BYTES / 8);
    if (txn->plan.spills) {
        const struct demand spill =
            spill_demand(survey->log_bytes, demand->segments, survey->external_count);
        demand->blocks += spill.blocks;
        demand->ring_bytes = spill.ring_bytes;
    }
    return 0;
}

static int take_resources(struct txn *txn, const struct survey *survey)
{
    assert(!txn->plan.prepared && txn->plan.blocks.count == 0 && !txn->plan.payloads);
    txn->plan.prepared = true;
    int rc = 0;
    if (keeps_history(txn)) {
        for (struct write *write = changeset_first(&txn->changes); write && !rc;
             write = changeset_next(write))
            rc = write->plan.segment ? history_reserve(&write->plan.room) : 0;
    }
    if (rc == 0)
        rc = payload_prepare(txn, survey->external_count);
    return rc == 0 && txn->plan.spills ? spill_prepare(txn) : rc;
}

/* A primary may have been deposed without knowing it, and then has read an old state. So whatever
 * could have changed something makes an entry even if it has not: the entry commits only if a
 * majority still follows this primary. */
static bool confirms_leadership(const struct txn *txn)
{
    return txn_hooks(txn) && !(txn->flags & (TXN_PLAIN | TXN_READ_ONLY));
}

/* With no writes, a transaction takes its place at its snapshot. But another primary's commit may
 * have been acknowledged before that snapshot was taken, though it came here later. */
static bool has_conflict(struct txn *txn)
{
    const bool may_be_late = !txn->parent && txn->snapshot.seq < txn->engine->foreign_seq;
    return (changeset_first(&txn->changes) || may_be_late) && txn_is_outdated(txn);
}

static int prepare_writes(struct txn *txn)
{
    if (has_conflict(txn)) {
        txn->engine->conflicts++;
        return -EAGAIN;
    }
    if (txn->parent)
        return respect_locks(txn);
    int rc = admit_pace(txn);
    if (rc == 0)
        rc = respect_locks(txn);
    if (rc == 0)
        rc = locate(txn);
    if (rc == 0)
        rc = load_for_snapshots(txn);
    if (rc < 0)
        return rc;

    struct survey survey = {.log_bytes = 0};
    if (txn->changes.whole_blocks > 0)
        choose_external(txn);
    rc = survey_writes(txn, &survey);
    if (rc < 0 || (txn->plan.changes == 0 && !txn->raft_meta && !confirms_leadership(txn)))
        return rc;
    /* Raft metadata is never split, so it can cost the rest of a block as well. */
    survey.demand.ring_bytes += 2 * (uint64_t)txn->raft_meta_length;
    rc = admit_demand(txn, &survey.demand);
    if (rc == 0)
        rc = take_resources(txn, &survey);
    const struct engine_hooks *hooks = txn_hooks(txn);
    return rc == 0 && hooks ? hooks->describe(hooks->context, txn) : rc;
}

int txn_prepare(struct txn *txn, struct retry_state *retry)
{
    assert(!txn->plan.prepared);
    txn->plan = (struct txn_plan){.changes = 0};
    int rc =
        txn->flags & TXN_INSTANT ? life_continue_step(txn, retry) : txn_step_begin(txn, retry, 0);
    if (rc == 0 && (changeset_first(&txn->changes) || txn->raft_meta || confirms_leadership(txn)))
        rc = prepare_writes(txn);
    return txn_step_end(txn, rc);
}

static void log_write(struct engine *engine, const struct write *write)
{
    const struct record record = write_record(write);
    const struct wal_span span = wal_append(&engine->wal, &record);
    for (uint32_t i = 0; i < span.count; i++)
        store_chain(&engine->store, write->plan.segment, span.positions[i]);
}

static void install_write(struct txn *txn, struct write *write)
{
    struct engine *engine = txn->engine;
    struct write_plan *plan = &write->plan;
    assert(key_range_holds(segment_range(plan->segment), write->node.key));
    assert(plan->old || write->item);
    if (!txn->plan.spills)
        log_write(engine, write);
    store_drop_copies(&engine->store, key_range_of(write->node.key));
    /* Swapping would touch the item's neighbours in the tree and the table, which are cold. */
    if (!plan->room.version && item_fits(plan->old, write->item)) {
        item_overwrite(plan->old, write->item, plan->difference);
        item_spare(&engine->spare_items, write->item);
        write->item = NULL;
        return;
    }
    store_install(&engine->store, plan->segment, plan->old, write->item);
    write->item = NULL;
    if (plan->room.version)
        history_record(&engine->history, write->node.key, plan->old, txn->seq,
                       (write->rules.conflicts ? HISTORY_CONFLICTS : 0) |
                           (txn->flags & TXN_PLAIN ? HISTORY_PLAIN : 0),
                       &plan->room);
    else
        free(plan->old);
}

/* Installs the writes to one segment, from `write` on. Returns the first of another. */
static struct write *install_segment(struct txn *txn, struct write *write)
{
    struct engine *engine = txn->engine;
    struct segment *segment = write->plan.segment;
    assert(segment->state == SEGMENT_RESIDENT);
    for (; write && write->plan.segment == segment; write = write_next_change(write))
        install_write(txn, write);
    segment->seq = txn->seq;
    store_rebalance(&engine->store, segment);
    if (segment->cost.weight > CKPT_HEAVY_WEIGHT)
        ckpt_want_one(&engine->ckpt);
    return write;
}

static void install_writes(struct txn *txn)
{
    assert(txn->plan.prepared && !txn->doom && txn_may_commit(txn));
    assert(!(txn->flags & TXN_READ_ONLY));
    struct engine *engine = txn->engine;
    struct totals totals = engine->wal.totals;
    txn->seq = ++totals.seq;
    totals.next_id = engine->next_id;
    totals.objects += (uint64_t)txn->plan.objects;
    if (txn->objects_total != 0)
        totals.objects = txn->objects_total;
    if ((txn->flags & TXN_REPLICA) && txn->plan.changes > 0)
        engine->foreign_seq = txn->seq;
    if (!(txn->flags & TXN_REPLICA) && (txn->plan.changes > 0 || (txn->flags & TXN_NOSYNC)))
        engine->own_seq = txn->seq;
    totals.charged += txn->plan.charged;

    history_close(&engine->history, &txn->snapshot);
    if (txn->plan.spills)
        spill_append(txn);
    payload_start(txn);
    for (struct write *write = txn_first_change(txn); write;)
        write = install_segment(txn, write);
    if (txn->raft_meta)
        wal_append(&engine->wal, &(struct record){.type = RECORD_RAFT,
                                                  .bytes = txn->raft_meta,
                                                  .length = txn->raft_meta_length});
    wal_commit(&engine->wal, &totals);
    if (txn_hooks(txn))
        engine->hooks->installed(engine->hooks->context, txn);
    txn->plan.prepared = false;
    life_expire_snapshots(engine, NULL, life_pin_limit(engine));
}

void txn_install(struct txn *txn)
{
    assert(!txn->is_over && !txn->retry && !txn->parent);
    const struct wal *wal = &txn->engine->wal;
    const bool wrote = changeset_first(&txn->changes) != NULL;
    const bool is_logged = txn->plan.prepared;
    if (is_logged)
        install_writes(txn);
    if (wrote || is_logged)
        txn->needs_seq = wal->totals.seq;
    /* One that read the latest state stands at the end of the order, as a writer does. */
    const bool is_last = wrote || (txn->flags & TXN_INSTANT);
    txn->seq = is_last ? wal->totals.seq : txn->snapshot.seq;
    txn_abort(txn); /* which only frees what is left */
}
