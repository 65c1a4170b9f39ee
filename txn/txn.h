/* Transactions over keys and values.
 *
 * 1. Writes go to private items. Nothing of them reaches the store or the device before commit.
 * 2. An instant transaction (a plain call or a batch) begins and ends within one turn of the
 *    engine. It reads the latest state and cannot conflict; if it must wait, it is ended and run
 *    again from its start.
 * 3. Any other reads a snapshot, tracks every key and range that it reads, and commits only if no
 *    conflicting change has hit those since. So it is as if it ran at its commit, or, with no
 * writes, at its snapshot.
 * 4. Work is done in steps. A step that fails or must wait leaves no write behind.
 * 5. A doomed transaction holds nothing and answers every call with its doom.
 *
 * An item that a call returns is valid until the next call on the transaction.
 */
#ifndef TXN_TXN_H
#define TXN_TXN_H

#include "changeset/changeset.h"
#include "txn/engine.h"

enum txn_flag {
    TXN_INSTANT = 1 << 0,
    TXN_PLAIN = 1 << 1, /* ignores locks and the limit on size */
    TXN_READ_ONLY = 1 << 2,
    TXN_LOCKING = 1 << 3,
    TXN_RECLAIM = 1 << 4, /* it is what frees space, so it does not wait for that */
    TXN_UNSEEN = 1 << 5,  /* no snapshot can reach the keys that it changes */
    TXN_REPLICA = 1 << 6, /* it comes from the cluster */
    TXN_NOSYNC = 1 << 7,  /* its caller is told its number before it is durable */
};

enum {
    TXN_DEPTH_MAX = 16 /* of nested transactions, with the outermost */
};

/* What one call remembers from one try to the next. It starts zeroed. */
struct retry_state {
    uint64_t lock_deadline_ns; /* 0 until it has had to wait for a lock */
    uint64_t lock_call;        /* from then on, what tells it from the transaction's other calls */
    uint64_t checkpoint_goal;  /* or that of a flush: where in the log it is done */
    bool has_waited;
    bool (*is_caller_dying)(struct retry_state *retry); /* asked during long work; may be NULL */
};

struct txn;

/* NULL if memory ran out. */
struct txn *txn_begin(struct engine *engine, uint32_t flags);
/* Begins a child, as txn/nest.h describes; of the flags, only TXN_READ_ONLY and TXN_LOCKING. It
 * locks if its parent does. -EROFS: the parent is read-only. -EALREADY: that is too deep. */
int txn_begin_nested(struct txn *parent, uint32_t flags, struct txn **out);
/* Moves a read-only transaction that has read nothing back to the snapshot of an open one. */
void txn_share_snapshot(struct txn *txn, struct txn *other);
/* Gives up all that it holds, unless it has committed. It can still be asked about. */
void txn_abort(struct txn *txn);
/* Aborts and frees it. Accepts NULL. */
void txn_end(struct txn *txn);
/* Aborts it, and has it answer every later call with `error`. */
void txn_doom(struct txn *txn, int error);
/* Dooms every transaction whose snapshot is from before commit `seq`, with -E_SNAPSHOT_LOST. */
void txn_doom_before(struct engine *engine, uint64_t seq);

struct engine *txn_engine(const struct txn *txn);
/* NULL unless it is nested and open. */
struct txn *txn_parent(const struct txn *txn);
/* Whether it has any of these flags. */
bool txn_is(const struct txn *txn, uint32_t flags);
/* What has doomed it, or 0. */
int txn_error(const struct txn *txn);
uint64_t txn_memory(const struct txn *txn);
uint64_t txn_snapshot_seq(const struct txn *txn);
void txn_set_lock_timeout(struct txn *txn, uint64_t timeout_ns);

/* ---- Steps ---- */

enum txn_step_flag {
    TXN_STEP_UNTRACKED =
        1 << 0,               /* reads are neither tracked nor locked: nothing may depend on them */
    TXN_STEP_NOWAIT = 1 << 1, /* locks are taken at once, and the commit waits for them instead */
    TXN_STEP_BRIEF = 1 << 2,  /* a wait for a lock lasts no longer than the engine's own timeout */
    TXN_STEP_JOINS = 1 << 3,  /* it is a child's commit; set by txn_join */
};

/* Returns txn_error. txn_step_end must follow in any case. */
int txn_step_begin(struct txn *txn, struct retry_state *retry, uint32_t flags);
/* Keeps the step's writes if `result` is not negative, and returns `result`. */
int txn_step_end(struct txn *txn, int result);
/* Lets a step that will end with -E_WAIT run on, untracked, so that all its restores start at once.
 * False if it should stop instead. */
bool txn_look_ahead(struct txn *txn);
/* For a step that may read keys of very many segments. While it waits it holds copies of the items
 * (store/copies.h), and it looks ahead only while few restores are under way. */
void txn_read_scattered(struct txn *txn);
/* Runs a part of the present step untracked. */
int txn_run_untracked(struct txn *txn, int (*part)(void *context), void *context);
/* For the rest of the step, a locking read of file data takes an exclusive lock. */
void txn_read_for_update(struct txn *txn);
/* Whether the step's caller is about to die, and long work should stop. */
bool txn_is_caller_dying(const struct txn *txn);
/* Whether this call's last attempt has left it in the queue for a lock. */
bool txn_awaits_lock(const struct txn *txn, const struct retry_state *retry);
/* The call that last returned -E_WAIT with this state will not be attempted again. */
void txn_abandon(struct txn *txn, const struct retry_state *retry);

/* ---- Reading and writing ---- */

/* A key that has been looked up, so that writing it needs no second search. It is valid for as long
 * as its item, and only txn/ reads the other fields. */
struct txn_slot {
    const struct item *item; /* or NULL */
    struct write *write;     /* the transaction's own, or NULL */
    struct segment *segment; /* NULL unless `item` is the store's, and will be until the commit */
};

/* Without `with_value` it may give an item whose value is not in memory. */
int txn_find(struct txn *txn, struct key key, bool with_value, struct txn_slot *slot);

/* The same for a key that is only read: with its value, and without. */
static inline int txn_get(struct txn *txn, struct key key, const struct item **item)
{
    struct txn_slot slot;
    const int rc = txn_find(txn, key, true, &slot);
    *item = slot.item;
    return rc;
}

static inline int txn_peek(struct txn *txn, struct key key, const struct item **item)
{
    struct txn_slot slot;
    const int rc = txn_find(txn, key, false, &slot);
    *item = slot.item;
    return rc;
}

/* The item in the snapshot, whatever the transaction has written. It does not count as a read. */
int txn_get_committed(struct txn *txn, struct key key, const struct item **item);
/* The key's item in the latest state, if that is in memory, or NULL. It does not count as a read.
 */
const struct item *txn_glance_at_latest(const struct txn *txn, struct key key);
/* The same in the snapshot, for a key that has changed since. */
const struct item *txn_glance_at_replaced(const struct txn *txn, struct key key);
/* Peeks at the first item in the range. */
int txn_first_in(struct txn *txn, struct key_range range, const struct item **item);

/* Applies a PUT, PATCH, DELETE or RESERVE (with block 0). */
int txn_write(struct txn *txn, const struct record *record);
/* The same with other rules. A three-way merge is by the engine's merge function. */
int txn_write_by(struct txn *txn, const struct record *record, struct write_rules rules);
/* The same for the key that txn_find has just put in `slot`. With NULL, it looks the key up. */
int txn_write_at(struct txn *txn, const struct txn_slot *slot, const struct record *record,
                 struct write_rules rules);
/* It will free this many bytes, though only after its commit, and so may take them on a full store.
 */
void txn_credit_space(struct txn *txn, uint64_t bytes);
/* No snapshot can reach the keys that it changes, so their old values need not be kept. */
void txn_mark_unseen(struct txn *txn);

/* Appends its change set, between steps. -E2BIG beyond `limit` bytes. */
int txn_export(const struct txn *txn, struct buffer *out, size_t limit);
/* Adds a change set to the present step: bare records, or reads and writes from its own snapshot.
 * -EBADMSG if it is anything else. */
int txn_import(struct txn *txn, struct decoder in);

/* Lets `revise` change the bytes of each written value that merges three ways, in key order. */
void txn_revise(struct txn *txn, void (*revise)(void *context, struct item *item), void *context);

/* ---- Locks and validation ---- */

/* Takes an exclusive lock, in any transaction that can write. */
int txn_lock(struct txn *txn, struct key key);
/* Whether something that it has read has changed. Sets its conflict if so. */
bool txn_is_outdated(struct txn *txn);
/* Moves the snapshot to the present, if all that the transaction has read is unchanged. For a
 * nested one, that is its parent's present. */
void txn_advance(struct txn *txn);
/* The same, but a change to `excused` does not stand in the way, and failure is -EAGAIN with its
 * conflict set. `changed` first hears of each key that has changed; its error is returned. */
int txn_catch_up(struct txn *txn, struct key excused,
                 int (*changed)(void *context, struct key key, bool was_excused), void *context);

/* Whether any change to a value that the transaction has read is a conflict, even one that
 * commutes. `mine` is what the transaction has made of it: `read` itself if nothing, or NULL if
 * deleted. */
typedef bool txn_matters_fn(const struct txn *txn, const struct item *read,
                            const struct item *mine);
/* Before the commit of a transaction that has written. Gives -EAGAIN as validation does. A locking
 * transaction still conflicts only with plain calls. */
int txn_validate_commutative(struct txn *txn, txn_matters_fn *matters);

/* Has one key validated as a read is, but never locked. */
void txn_watch(struct txn *txn, struct key key);
/* After -EAGAIN, the key that has changed; or the one that its driver has blamed for an error. */
struct key txn_conflict(const struct txn *txn);
void txn_blame(struct txn *txn, struct key key);

/* Any key of the range, and every one. */
bool txn_has_read(const struct txn *txn, struct key_range range);
bool txn_has_read_all(const struct txn *txn, struct key_range range);
size_t txn_write_count(const struct txn *txn);
bool txn_has_written(const struct txn *txn, struct key_range range);
bool txn_step_has_written(const struct txn *txn);
/* Visits the keys of the range that it has written, in order, until the visitor's first error. */
int txn_each_written(const struct txn *txn, struct key_range range,
                     int (*visit)(void *context, struct key key), void *context);
/* Whether it has read this key, and a commit has changed it since. Sets its conflict if so. */
bool txn_read_has_changed(struct txn *txn, struct key key);

/* The commit that is about to be installed, or its parent's present step, is no conflict as far as
 * this object goes, unless an earlier one is. Until txn_unexcuse, the transaction may write to the
 * object only what merges. */
void txn_excuse_next_commit(struct txn *txn, uint64_t object);
void txn_unexcuse(struct txn *txn, uint64_t object);

/* ---- Commit ---- */

/* Sets or clears TXN_NOSYNC. */
void txn_set_nosync(struct txn *txn, bool nosync);
/* For the log. With this it is a commit even if it changes nothing. The bytes stay the caller's. */
void txn_set_raft_meta(struct txn *txn, const uint8_t *bytes, uint32_t length);
/* Replaces the store's count of objects, which damage has spoiled. 0 leaves it. */
void txn_set_object_count(struct txn *txn, uint64_t objects);

/* Commit comes in two parts: all that can fail or wait, then the rest. After -E_WAIT from
 * txn_prepare the transaction is as it was; after any other error it can only be ended, as an
 * instant one must be after a wait too: its writes point into segments. Between the two the engine
 * must not run. Ending a prepared transaction aborts it. */
int txn_prepare(struct txn *txn, struct retry_state *retry);
void txn_install(struct txn *txn);
/* What a nested transaction does in place of txn_install: it moves its writes into the step that
 * its parent has just begun, and ends. After -E_WAIT it is as it was, and must prepare again. */
int txn_join(struct txn *txn);
/* After -E_WAIT from txn_prepare: keeps what it has restored until the next attempt. */
void txn_keep_segments(struct txn *txn);

struct txn_outcome {
    uint64_t seq;       /* its place in the order */
    uint64_t needs_seq; /* it, or what it read, is durable when this commit is */
    uint64_t changes;   /* keys */
    bool spilled;
};

/* After txn_install. */
struct txn_outcome txn_outcome(const struct txn *txn);

enum txn_span {
    TXN_IN_STEP,     /* the present step's changes */
    TXN_SINCE_BEGIN, /* all of them, against its snapshot */
    TXN_PREPARED,    /* all of them, against the latest state */
};

struct txn_change {
    struct key key;
    const struct item *before; /* its value may not be in memory */
    const struct item *after;
    bool conflicts;
};

/* Stops at the visitor's first error. The order is that of the keys. */
int txn_each_change(struct txn *txn, enum txn_span span,
                    int (*visit)(void *context, const struct txn_change *change), void *context);

#endif
