#include "fs/reaper.h"

#include "fs/stream.h"

#include <errno.h>

enum {
    ITEMS_PER_TXN = 512,
    TXNS_PER_STEP = 16,
    SMALL_ITEMS = 18
};

#define RETRY_NS (100 * NS_PER_MS)

/* Beside 0 for done, and errors. */
enum {
    REAP_MORE = 1,
    REAP_LATER = 2
};

static void update_activity(struct reaper *reaper)
{
    struct engine *engine = reaper->engine;
    const bool active =
        engine_is_writable(engine) && (reaper->queue.count > 0 || reaper->scan_from != UINT64_MAX);
    if (active == engine->reclaiming)
        return;
    store_unpin(&engine->store, &reaper->parking.pin);
    engine_set_reclaiming(engine, active);
}

void reaper_init(struct reaper *reaper, struct engine *engine)
{
    *reaper = (struct reaper){.engine = engine};
    update_activity(reaper);
}

void reaper_destroy(struct reaper *reaper)
{
    engine_unpark(reaper->engine, &reaper->parking);
    numbers_free(&reaper->queue);
    numbers_free(&reaper->deferred);
}

void reaper_ask_before_deleting(struct reaper *reaper, bool (*in_use)(void *context, uint64_t ino),
                                void *context)
{
    reaper->in_use = in_use;
    reaper->context = context;
}

void reaper_rescan(struct reaper *reaper)
{
    reaper->queue.count = 0;
    reaper->scan_from = 0;
    engine_unpark(reaper->engine, &reaper->parking);
    update_activity(reaper);
}

void reaper_enqueue(struct reaper *reaper, uint64_t ino)
{
    if (!engine_is_replica(reaper->engine)) /* the primary's reaper sees to it */
        (void)numbers_append(&reaper->queue, ino);
    update_activity(reaper);
}

/* Whether some snapshot has the inode with a name, and with data that is now to go. */
static bool is_seen(const struct engine *engine, const struct inode *inode)
{
    const struct snapshot *snapshot;
    TAILQ_FOREACH(snapshot, engine_snapshots(engine), link) {
        const struct item *item;
        struct inode then;
        if (!history_find(&engine->history, inode_key(inode->ino), snapshot->seq, &item))
            return false;
        if (item && inode_decode(item, &then) && then.links > 0 &&
            (inode->links == 0 || then.generation != inode->generation))
            return true;
    }
    return false;
}

/* What one transaction may delete. */
struct budget {
    uint32_t items;
    struct key from; /* nothing before it is looked at; it follows the deletions */
};

/* Deletes the items in the range while the budget lasts. */
static int delete_range(struct txn *txn, struct key_range range, struct budget *budget)
{
    assert(budget->items <= ITEMS_PER_TXN);
    if (key_less(range.last, budget->from))
        return 0;
    if (key_less(range.first, budget->from))
        range.first = budget->from;
    for (const uint32_t before = budget->items; budget->items > 0; budget->items--) {
        const struct item *item;
        int rc = txn_first_in(txn, range, &item);
        if (rc == -E_WAIT && budget->items < before && txn_is(txn, TXN_UNSEEN))
            break; /* the next segment is on its way; meanwhile this much can go */
        if (rc < 0 || !item)
            return rc;
        range.first = budget->from = item->node.key;
        rc = txn_write(txn, &(struct record){.type = RECORD_DELETE, .key = range.first});
        if (rc < 0)
            return rc;
    }
    return REAP_MORE;
}

static int delete_other_generations(const struct fs_call *call, struct inode *inode,
                                    struct budget *budget)
{
    const struct key base = stream_of_data(call, inode).base;
    const struct key beyond = {base.hi, base.lo + STREAM_BLOCKS_MAX};
    int rc = 0;
    if (base.lo != 0)
        rc = delete_range(call->txn, (struct key_range){{base.hi, 0}, key_before(base)}, budget);
    if (rc == 0 && beyond.lo != 0)
        rc = delete_range(call->txn, (struct key_range){beyond, {base.hi, UINT64_MAX}}, budget);
    return rc;
}

/* It goes on from *from, so as not to pass through all that it has emptied each time. Only a pass
 * from the start can finish. */
static int reap(struct reaper *reaper, struct txn *txn, uint64_t ino, struct key *from)
{
    const struct fs_call call = {.txn = txn};
    const struct record unmark = {.type = RECORD_DELETE, .key = inode_orphan_key(ino)};
    const struct item *mark;
    struct inode inode = {.ino = ino};
    int rc = txn_peek(txn, unmark.key, &mark);
    if (rc < 0 || !mark)
        return rc;
    rc = inode_load(&call, ino, &inode);
    if (rc < 0 && rc != -E_NO_INODE)
        return rc;

    const bool seen = is_seen(reaper->engine, &inode);
    const bool held = inode.links == 0 && reaper->in_use && reaper->in_use(reaper->context, ino);
    const bool resumes = !seen && key_object(*from) == ino;
    struct budget budget = {seen ? SMALL_ITEMS : ITEMS_PER_TXN, resumes ? *from : (struct key){0}};
    const struct key_range content = {key_after(inode_key(ino)),
                                      key_make(ino, KEY_KIND_LAST, UINT64_MAX)};
    const bool stays = inode.links > 0 || held;
    if (!seen)
        txn_mark_unseen(txn);
    rc = stays ? delete_other_generations(&call, &inode, &budget)
               : delete_range(txn, content, &budget);
    *from = rc == REAP_MORE ? budget.from : (struct key){0};
    if (rc == 0 && resumes)
        return REAP_MORE;
    if (rc == 0 && !stays)
        rc = txn_write(txn, &(struct record){.type = RECORD_DELETE, .key = inode_key(ino)});
    if (rc == 0 && !held)
        rc = txn_write_by(txn, &unmark, (struct write_rules){MERGE_LAST_WINS, .conflicts = false});
    return rc == REAP_MORE && seen ? REAP_LATER : rc;
}

static int scan_marks(struct reaper *reaper, struct txn *txn)
{
    for (uint32_t i = 0; i < ITEMS_PER_TXN; i++) {
        const struct key_range range = {inode_orphan_key(reaper->scan_from),
                                        inode_orphan_key(UINT64_MAX - 1)};
        const struct item *mark;
        const int rc = txn_first_in(txn, range, &mark);
        if (rc < 0 || !mark)
            return rc;
        reaper_enqueue(reaper, mark->node.key.lo);
        reaper->scan_from = mark->node.key.lo + 1;
        if (reaper->scan_from == UINT64_MAX)
            return 0;
    }
    return REAP_MORE;
}

/* With an empty queue it looks for marks. */
static int transact(struct reaper *reaper, uint64_t ino)
{
    struct txn *txn = txn_begin(reaper->engine, TXN_INSTANT | TXN_PLAIN | TXN_RECLAIM);
    if (!txn)
        return -ENOMEM;
    struct key from = reaper->resume;
    (void)txn_step_begin(txn, &reaper->retry, 0);
    int rc = txn_step_end(txn, reaper->queue.count == 0 ? scan_marks(reaper, txn)
                                                        : reap(reaper, txn, ino, &from));
    if (rc == 0 || rc == REAP_MORE) {
        const int prepared = txn_prepare(txn, &reaper->retry);
        if (prepared == 0)
            txn_install(txn);
        else
            rc = prepared;
    }
    if (rc == 0 || rc == REAP_MORE)
        reaper->resume = from;
    txn_end(txn);
    return rc;
}

/* Runs one transaction, or parks. */
static void work(struct reaper *reaper)
{
    assert(reaper->engine->reclaiming && engine_is_writable(reaper->engine));
    engine_unpark(reaper->engine, &reaper->parking);
    const bool scanning = reaper->queue.count == 0;
    const uint64_t ino = scanning ? 0 : reaper->queue.items[reaper->queue.count - 1];
    int rc = transact(reaper, ino);
    if (rc == -E_WAIT) {
        engine_park(reaper->engine, &reaper->parking);
        return;
    }

    reaper->retry = (struct retry_state){0};
    if (rc != REAP_MORE && scanning)
        reaper->scan_from = UINT64_MAX;
    else if (rc != REAP_MORE)
        reaper->queue.count--;
    /* Damage is left to fsck; anything else passes. */
    if (!scanning && (rc == REAP_LATER || rc == -ENOSPC || rc == -ENOMEM)) {
        (void)numbers_append(&reaper->deferred, ino);
        reaper->retry_ns = engine_now_ns(reaper->engine) + RETRY_NS;
        reaper->for_snapshots = rc == REAP_LATER;
    }
}

static void resume_deferred(struct reaper *reaper)
{
    const struct engine *engine = reaper->engine;
    if (engine_now_ns(engine) < reaper->retry_ns &&
        !(reaper->for_snapshots && TAILQ_EMPTY(engine_snapshots(engine))))
        return;
    while (reaper->deferred.count > 0)
        reaper_enqueue(reaper, reaper->deferred.items[--reaper->deferred.count]);
}

bool reaper_is_ready(const struct reaper *reaper)
{
    return reaper->engine->reclaiming && !reaper->parking.waiter.is_parked;
}

uint64_t reaper_step(struct reaper *reaper)
{
    resume_deferred(reaper);
    update_activity(reaper);
    for (uint32_t i = 0; i < TXNS_PER_STEP && reaper_is_ready(reaper); i++) {
        work(reaper);
        update_activity(reaper);
    }
    if (reaper->parking.waiter.is_parked)
        return UINT64_MAX;
    return reaper->deferred.count > 0 ? reaper->retry_ns : UINT64_MAX;
}
