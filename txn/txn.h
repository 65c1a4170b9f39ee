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

#include "base/idmap.h"
#include "base/rangeset.h"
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

/* What one call remembers from one try to the next. It starts zeroed. */
struct retry_state {
    uint64_t lock_deadline_ns;
    uint64_t checkpoint_goal;
    bool (*is_caller_dying)(struct retry_state *retry); /* asked during long work; may be NULL */
};

/* Combines a transaction's commutative changes to a value with those that others have committed.
 * All three values have `size` bytes; `mine` is updated. */
typedef void txn_merge_fn(const uint8_t *base, const uint8_t *latest, uint8_t *mine, uint32_t size);

struct txn_write;

struct lock_wish {
    const struct retry_state *call; /* NULL: it is not waiting */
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
    struct buffer stripes;     /* see spill.c */
    struct buffer mentions;
};

struct txn {
    struct engine *engine;
    uint32_t flags;
    int doom;
    struct snapshot snapshot;
    struct keytable writes;
    struct rangeset reads;
    struct key watched;   /* validated as a read is, but never locked; zero: none */
    struct idmap excused; /* object: the commit up to which its changes are no conflict */
    uint64_t memory;
    uint64_t external_blocks; /* whole blocks that it has written or reserved, roughly */
    uint64_t space_credit;    /* bytes that it frees, though only after its commit */

    struct numbers stamps;        /* for fs/stamps.h: in ascending order */
    struct numbers newly_changed; /* files that existed and that it has changed; the driver's */

    struct retry_state *retry; /* the present step's */
    uint64_t step;
    struct txn_write *step_writes;
    struct key gathered; /* the end of a range that this step has found resident; zero: none */
    bool for_update;     /* in this step, a locking read of file data takes an exclusive lock */
    bool nowait;         /* locks are taken without waiting; the commit waits for them instead */
    bool untracked;      /* reads are neither tracked nor locked: nothing may depend on them */
    bool stale;          /* its snapshot cannot move on: it will conflict if it writes */

    uint64_t lock_timeout_ns;
    bool is_locker;
    TAILQ_ENTRY(txn) as_locker;
    struct rangeset exclusive; /* a locking transaction's shared locks are its reads */
    struct lock_wish wish;
    bool visited;

    const uint8_t *raft_meta; /* for the log; with one, it is a commit even if it changes nothing */
    uint32_t raft_meta_length;
    uint64_t objects_total; /* if not 0, replaces the store's count, which damage has spoiled */

    struct txn_plan plan;
    struct key conflict; /* after -EAGAIN */
    uint64_t seq;        /* after the commit: its place in the order */
    uint64_t needs_seq;  /* it, or what it read, is durable when this commit is */
};

/* `txn` must stay where it is until txn_end. */
void txn_begin(struct txn *txn, struct engine *engine, uint32_t flags);
/* Aborts it, unless it has committed. */
void txn_end(struct txn *txn);
void txn_doom(struct txn *txn, int error);

/* Dooms every transaction that has a snapshot. */
void txn_doom_all(struct engine *engine, int error);

int txn_step_begin(struct txn *txn, struct retry_state *retry);
/* Keeps the step's writes if `result` is not negative, and returns `result`. */
int txn_step_end(struct txn *txn, int result);
/* Lets a step that will end with -E_WAIT run on, so that all its restores start at once. What
 * it does from here is neither tracked nor locked. False if it should stop instead. */
bool txn_look_ahead(struct txn *txn);
/* The call that last returned -E_WAIT with this retry will not be tried again. */
void txn_abandon(struct txn *txn, const struct retry_state *retry);

/* The key's item, or NULL. txn_peek may give one whose value is not in memory. */
int txn_get(struct txn *txn, struct key key, const struct item **item);
int txn_peek(struct txn *txn, struct key key, const struct item **item);
/* The item in the snapshot, whatever the transaction has written. It does not count as a read. */
int txn_get_committed(struct txn *txn, struct key key, const struct item **item);
/* Peeks at the first item in the range. */
int txn_first_in(struct txn *txn, struct key_range range, const struct item **item);

/* Applies a PUT, PATCH, DELETE or RESERVE (with block 0). */
int txn_write(struct txn *txn, const struct record *record);
/* The same, for a value that can also change in ways that commute, and so are no conflict
 * for those who read it. With a NULL `merge`, the last to commit wins. */
int txn_write_mergeable(struct txn *txn, const struct record *record, bool conflicts,
                        txn_merge_fn *merge);

/* Lets `revise` change the bytes of each mergeable value that has been written, in key order. */
void txn_revise(struct txn *txn, void (*revise)(void *context, struct item *item), void *context);

/* Takes an exclusive lock, in any transaction that can write. */
int txn_lock(struct txn *txn, struct key key);
/* Whether something that it has read has changed. Sets txn->conflict if so. */
bool txn_is_outdated(struct txn *txn);
/* Moves the snapshot to the present, if all that the transaction has read is unchanged. */
void txn_advance(struct txn *txn);
/* The same, but a change to `excused` does not stand in the way, and failure is -EAGAIN with
 * txn->conflict set. `changed` first hears of each key that has changed; its error is returned. */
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

bool txn_has_read(const struct txn *txn, struct key_range range);
bool txn_has_written(const struct txn *txn, struct key_range range);
bool txn_step_has_written(const struct txn *txn);
/* Visits the keys that it has written, in order, until the visitor's first error. */
int txn_each_written(const struct txn *txn, int (*visit)(void *context, struct key key),
                     void *context);
/* Whether it has read this key, and a commit has changed it since. Sets txn->conflict if so. */
bool txn_read_has_changed(struct txn *txn, struct key key);

/* The commit that is about to be installed is no conflict as far as this object goes, unless an
 * earlier one is. Until txn_unexcuse, the transaction may write to the object only what merges. */
void txn_excuse_next_commit(struct txn *txn, uint64_t object);
void txn_unexcuse(struct txn *txn, uint64_t object);

/* Commit comes in two parts: all that can fail or wait, then the rest. After -E_WAIT from
 * txn_prepare the transaction is as it was; after any other error it can only be ended. Between
 * the two the engine must not run. Ending a prepared transaction aborts it. */
int txn_prepare(struct txn *txn, struct retry_state *retry);
void txn_install(struct txn *txn);
/* After -E_WAIT from txn_prepare: keeps what it has restored until the next attempt. */
void txn_keep_segments(struct txn *txn);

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
