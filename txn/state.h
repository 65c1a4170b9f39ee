/* What a transaction is made of. Only txn/ may know. */
#ifndef TXN_STATE_H
#define TXN_STATE_H

#include "base/idmap.h"
#include "txn/txn.h"

struct lock_wish {
    uint64_t call; /* its retry state's lock_call */
    struct key_range range;
    bool exclusive;
    uint64_t ticket; /* its place in the queue; 0 for a commit, which takes no lock */
};

struct txn_plan {
    bool prepared;
    bool spills;
    uint64_t changes;
    uint64_t charged;
    int64_t objects;
    struct numbers blocks;     /* taken for external values */
    struct transfer *payloads; /* a list */
    struct buffer stripes;     /* see spill.h */
    struct buffer mentions;
};

struct txn {
    struct engine *engine;
    uint32_t flags;
    bool is_over; /* it has committed or aborted, and holds nothing */
    int doom;
    struct snapshot snapshot; /* in txn_history */
    struct txn *parent;       /* NULL unless it is nested and open */
    struct history *nested;   /* its children's snapshots; NULL until it has had one */
    struct changeset changes;
    struct key watched;    /* zero: none */
    struct idmap excused;  /* object: the commit up to which its changes are no conflict */
    uint64_t space_credit; /* in bytes */
    bool stale;            /* its snapshot cannot move on: it will conflict if it writes */

    /* The present step's. */
    struct retry_state *retry; /* NULL between steps */
    uint32_t step_flags;
    struct key gathered; /* the end of a range that it has found resident; zero: none */
    bool for_update;
    bool is_scattered;
    bool copies_reads; /* only a call that has had to wait pays for that */

    uint64_t lock_timeout_ns;
    bool is_locker;
    TAILQ_ENTRY(txn) as_locker;
    struct rangeset exclusive; /* a locking transaction's shared locks are its reads */
    struct buffer wishes;      /* struct lock_wish, one for each call that waits */
    uint64_t last_search;      /* for a deadlock, that has reached it */
    struct txn *victim;        /* of the deadlock that the present step has found */

    const uint8_t *raft_meta;
    uint32_t raft_meta_length;
    uint64_t objects_total;

    struct txn_plan plan;
    struct key conflict;
    uint64_t seq;
    uint64_t needs_seq;

    struct write first_writes[]; /* lent to `changes` */
};

static inline bool txn_is_untracked(const struct txn *txn)
{
    return txn->step_flags & TXN_STEP_UNTRACKED;
}

/* The old versions that its snapshot keeps, and the number of the latest state. */
static inline struct history *txn_history(const struct txn *txn)
{
    return txn->parent ? txn->parent->nested : &txn->engine->history;
}

static inline uint64_t txn_latest_seq(const struct txn *txn)
{
    return txn->parent ? txn->parent->changes.step : txn->engine->wal.totals.seq;
}

static inline bool txn_may_commit(const struct txn *txn)
{
    return txn->flags & TXN_REPLICA ? volume_writable(&txn->engine->volume)
                                    : engine_is_writable(txn->engine);
}

/* The hooks that apply to it, or NULL. */
static inline const struct engine_hooks *txn_hooks(const struct txn *txn)
{
    return txn->flags & TXN_REPLICA ? NULL : txn->engine->hooks;
}

static inline bool write_changes_nothing(const struct write *write, const struct item *old)
{
    const struct item *item = write->item;
    if (!old || !item)
        return old == item;
    return old->form == ITEM_INLINE && item->form == ITEM_INLINE && old->size == item->size &&
           memcmp(old->bytes, item->bytes, old->size) == 0;
}

/* Once they are located: the writes that change something, in the order of their keys. */
static inline struct write *write_skip_unchanged(struct write *write)
{
    while (write && !write->plan.segment)
        write = changeset_next(write);
    return write;
}

static inline struct write *txn_first_change(const struct txn *txn)
{
    return write_skip_unchanged(changeset_first(&txn->changes));
}

static inline struct write *write_next_change(struct write *write)
{
    return write_skip_unchanged(changeset_next(write));
}

/* The record that logs a prepared write. */
static inline struct record write_record(const struct write *write)
{
    return item_change(write->plan.old, write->item, write->plan.difference);
}

#endif
