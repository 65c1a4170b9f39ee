/* What the files of txn/ offer one another. */
#ifndef TXN_PARTS_H
#define TXN_PARTS_H

#include "txn/txn.h"

/* One key that a transaction has written. */
struct txn_write {
    KEYTABLE_MEMBER;
    struct item *item; /* NULL: deleted */
    struct item *base; /* for `merge`: the committed value that `item` came from */
    uint64_t base_seq; /* the snapshot that `base` is up to date with */
    txn_merge_fn *merge;
    bool conflicts;

    /* To undo the step that last wrote it. */
    bool new_in_step;
    bool did_conflict;
    uint64_t step;
    struct item *was;
    struct txn_write *next_in_step;

    /* From txn_prepare. */
    struct segment *segment; /* NULL if it changes nothing */
    struct item *old;
    bool external;
    struct history_room room;
};

static inline struct txn_write *write_first(const struct txn *txn)
{
    return CONTAINER_OF(keymap_first(&txn->writes.map), struct txn_write, node);
}

static inline struct txn_write *write_next(struct txn_write *write)
{
    return CONTAINER_OF(keymap_next(&write->node), struct txn_write, node);
}

static inline struct txn_write *write_find(const struct txn *txn, struct key key)
{
    return CONTAINER_OF(keytable_find(&txn->writes, key), struct txn_write, node);
}

static inline bool txn_may_commit(const struct txn *txn)
{
    return txn->flags & TXN_REPLICA ? volume_writable(&txn->engine->volume)
                                    : engine_is_writable(txn->engine);
}

/* The hooks that apply to it, or NULL. */
static inline const struct engine_replicator *txn_replicator(const struct txn *txn)
{
    return txn->flags & TXN_REPLICA ? NULL : txn->engine->replicator;
}

/* The record that logs a prepared write. */
static inline struct record write_record(const struct txn_write *write)
{
    return item_is_external(write->item) ? item_record(write->item)
                                         : item_difference(write->old, write->item);
}

/* txn.c: begins a step of the same call as the last one. */
int txn_step_continue(struct txn *txn, struct retry_state *retry);
/* Counts memory that the transaction has taken or, if negative, given back. */
void txn_account(struct txn *txn, int64_t bytes);
/* Dooms the transaction, and returns why, if it has outgrown memory or the device. */
int txn_check_size(struct txn *txn);
/* Dooms the transactions with the oldest snapshots until at most `bytes` are pinned. */
void txn_expire_snapshots(struct engine *engine, const struct txn *spared, uint64_t bytes);
uint64_t txn_pin_limit(const struct engine *engine);

/* read.c: the committed item that the transaction sees, without tracking the read. */
int read_committed(struct txn *txn, struct key key, bool with_value, const struct item **item);

/* write.c */
void write_undo_step(struct txn *txn);
void write_keep_step(struct txn *txn);
void write_drop_all(struct txn *txn);

/* lock.c: lock_wait returns 0 when no other transaction's lock is in the way. With `in_turn` it
 * also lets earlier waiters go first. */
int lock_wait(struct txn *txn, struct key_range range, bool exclusive, bool in_turn);
void lock_enlist(struct txn *txn);
bool lock_others_exist(const struct txn *txn);
void lock_release_all(struct txn *txn);

/* admit.c: returns 0 when the engine, the device and the log can take the commit. */
struct demand {
    uint64_t blocks;      /* taken now */
    uint64_t debt;        /* taken by later checkpoints */
    int64_t growth_bytes; /* of the live data */
    uint64_t ring_bytes;
    uint64_t segments; /* that it changes */
};
int admit_pace(const struct txn *txn);
int admit_demand(struct txn *txn, const struct demand *demand);

/* payload.c: gives the external writes their blocks and fills the transfers. */
int payload_prepare(struct txn *txn, uint64_t count);
void payload_start(struct txn *txn);
void payload_undo(struct txn *txn);

/* spill.c: for records too many for the ring. */
struct demand spill_demand(uint64_t log_bytes, uint64_t segments, uint64_t external_count);
int spill_prepare(struct txn *txn);
void spill_append(struct txn *txn);
void spill_undo(struct txn *txn);

/* commit.c: undoes txn_prepare. */
void commit_undo(struct txn *txn);
/* Brings the commutative changes that led to `latest` into a mergeable write. */
void write_merge(struct txn_write *write, const struct item *latest);

#endif
