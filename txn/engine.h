/* The engine: one store, open. One thread drives it, and nothing in it blocks once it is open.
 *
 * The driver's loop is: set the time, dev_poll, attempt the calls that have been woken,
 * serve new calls, engine_step, and sleep until the device or the step's deadline says otherwise.
 */
#ifndef TXN_ENGINE_H
#define TXN_ENGINE_H

#include "base/settings.h"
#include "changeset/changeset.h"
#include "ckpt/ckpt.h"

struct txn;

/* How much a commit may use of the room that the engine keeps back: see admit.h. */
enum commit_priority {
    PRIORITY_ORDINARY,
    PRIORITY_PREPAID, /* its growth has been allowed elsewhere, so it counts as none */
    PRIORITY_URGENT,  /* that, and the checkpoint under way cannot end without it */
};

/* Lets a layer above take part in commits. With these, a commit is final only when ckpt_set_final
 * says so. */
struct engine_hooks {
    enum commit_priority (*priority)(void *context, const struct txn *txn);
    /* These are only for the commits of the engine's own callers. */
    int (*admit)(void *context, const struct txn *txn);
    int (*describe)(void *context, struct txn *txn); /* once prepared; sets its Raft metadata */
    void (*installed)(void *context, const struct txn *txn);
    void *context;
};

/* How the layer above has the engine treat its callers. All zero on a single node. */
struct engine_role {
    bool is_replica;        /* only TXN_REPLICA transactions may write */
    bool is_stalled;        /* no commit will become final soon, so a wait for one fails */
    bool is_leaderless;     /* a reader does not wait for what it has read to become final */
    uint64_t number_offset; /* a commit's seq, less the number that programs know it by */
    uint64_t memory;        /* that the layer holds; counts against the limit */
};

struct engine {
    struct settings settings;
    struct volume volume;
    struct wal wal;
    struct store store;
    struct history history;
    struct ckpt ckpt;

    uint64_t next_id;
    uint64_t barred_ids[2];  /* the first and the end of a range that is never given */
    uint64_t own_seq;        /* the last commit that its own callers made: what a sync waits for */
    uint64_t foreign_seq;    /* the last TXN_REPLICA commit that changed something */
    uint64_t private_memory; /* of the open interactive transactions */
    uint64_t driver_memory;  /* counts against the limit; set by the driver */
    bool reclaiming;

    const struct engine_hooks *hooks; /* may be NULL */
    struct engine_role role;

    merge_fn *merge;
    struct txn *spare_txn; /* memory for the next, or NULL */
    struct item_spares spare_items;
    TAILQ_HEAD(, txn) lockers;
    uint64_t lock_tickets;
    uint64_t conflicts;
};

/* What opening needs from outside, so that a simulation can supply it. */
struct engine_start {
    uint64_t now_ns;
    uint64_t nonce; /* random */
};

/* Reads the superblock and the log's tail; `dev` stays the caller's. Blocks. */
int engine_open(struct engine *engine, struct dev *dev, const struct settings *settings,
                const struct engine_start *start, merge_fn *merge, struct error *error);
/* Lets an engine that was opened read-only write, once its device can. It is not for a member of a
 * cluster. Blocks. */
int engine_make_writable(struct engine *engine, struct error *error);
/* Waits for the device and frees everything. What is not durable is lost, as in a crash. */
void engine_close(struct engine *engine);

/* Starts whatever is due. Returns when to call it again at the latest, or UINT64_MAX. */
uint64_t engine_step(struct engine *engine);

/* What the engine keeps of a call between its attempts. It starts zeroed, but for the waiter's
 * callback, and must not move while it is parked. */
struct parking {
    struct waiter waiter;
    struct store_pin pin;
};

/* Comes before each attempt, and when a call is given up. */
static inline void engine_unpark(struct engine *engine, struct parking *parking)
{
    if (parking->waiter.is_parked)
        waits_unpark(&engine->volume.waits, &parking->waiter);
    if (parking->pin.tick != 0)
        store_unpin(&engine->store, &parking->pin);
    waits_begin_attempt(&engine->volume.waits);
    store_forget_needs(&engine->store);
}

/* Comes after an attempt that has returned -E_WAIT. */
void engine_park(struct engine *engine, struct parking *parking);

/* What the driver holds, which counts against the limit. */
static inline void engine_count_driver_memory(struct engine *engine, uint64_t bytes)
{
    engine->driver_memory = bytes;
}

/* Whether deleted files are about to give their space back. */
void engine_set_reclaiming(struct engine *engine, bool reclaiming);

/* NULL removes them. They stay the caller's. */
static inline void engine_set_hooks(struct engine *engine, const struct engine_hooks *hooks)
{
    engine->hooks = hooks;
}

void engine_set_role(struct engine *engine, struct engine_role role);

static inline bool engine_is_replica(const struct engine *engine)
{
    return engine->role.is_replica;
}

/* Whether it was opened so, and not made writable since. */
static inline bool engine_is_read_only(const struct engine *engine)
{
    return engine->volume.read_only;
}

/* Whether the store has been made a member of a cluster, however it is opened. */
static inline bool engine_is_enrolled(const struct engine *engine)
{
    return engine->ckpt.super.ro_compat & SUPER_RO_COMPAT_CLUSTER;
}

static inline bool engine_is_writable(const struct engine *engine)
{
    return volume_writable(&engine->volume) && !engine->role.is_replica;
}

/* An object's id. It is never given twice, even if its transaction aborts, unless a crash comes
 * before the next commit is durable. */
static inline uint64_t engine_new_id(struct engine *engine)
{
    if (engine->next_id >= engine->barred_ids[0] && engine->next_id < engine->barred_ids[1])
        engine->next_id = engine->barred_ids[1];
    return engine->next_id++;
}

/* No id below this one will be given. */
static inline void engine_skip_ids(struct engine *engine, uint64_t next_id)
{
    engine->next_id = max_u64(engine->next_id, next_id);
}

/* No id from `first` to before `end` will be given. It replaces the range of an earlier call. */
static inline void engine_bar_ids(struct engine *engine, uint64_t first, uint64_t end)
{
    engine->barred_ids[0] = first;
    engine->barred_ids[1] = end;
}

/* ---- What the layers above may know of its members, whose fields they do not read ---- */

/* As the driver last set it. */
static inline uint64_t engine_now_ns(const struct engine *engine)
{
    return engine->volume.now_ns;
}

static inline struct waits *engine_waits(struct engine *engine)
{
    return &engine->volume.waits;
}

static inline struct dev *engine_dev(const struct engine *engine)
{
    return engine->volume.dev;
}

/* The last one that is durable. */
static inline const struct super *engine_super(const struct engine *engine)
{
    return &engine->ckpt.super;
}

/* The error that stopped all writing, or 0. */
static inline int engine_failure(const struct engine *engine)
{
    return engine->volume.failure;
}

/* Whether that failure was asked for. */
static inline bool engine_is_shut_down(const struct engine *engine)
{
    return engine->volume.is_shut_down;
}

/* Empty unless it has failed. */
static inline const char *engine_failure_reason(const struct engine *engine)
{
    return engine->volume.failure_reason.text;
}

static inline uint64_t engine_name_seed(const struct engine *engine)
{
    return engine->volume.name_seed;
}

/* Random, and new at each opening. */
static inline uint64_t engine_nonce(const struct engine *engine)
{
    return engine->wal.nonce;
}

/* As of the last commit. */
static inline uint64_t engine_object_count(const struct engine *engine)
{
    return engine->wal.totals.objects;
}

static inline uint64_t engine_latest_seq(const struct engine *engine)
{
    return engine->wal.totals.seq;
}

static inline uint64_t engine_durable_seq(const struct engine *engine)
{
    return engine->wal.durable_seq;
}

/* The last commit that cannot be rolled back. UINT64_MAX if none can. */
static inline uint64_t engine_final_seq(const struct engine *engine)
{
    return engine->ckpt.final_seq;
}

/* The open ones, oldest first. */
static inline const struct snapshot_list *engine_snapshots(const struct engine *engine)
{
    return &engine->history.snapshots;
}

/* The newest format whose features a commit may use. */
static inline uint32_t engine_format(const struct engine *engine)
{
    return super_format(&engine->ckpt.super);
}

static inline uint64_t engine_number_of(const struct engine *engine, uint64_t seq)
{
    return seq - engine->role.number_offset;
}

/* The number of the last commit that engine_await would not wait for. */
uint64_t engine_durable_number(const struct engine *engine);

/* ---- Waiting for commits, and rolling them back ---- */

/* Returns 0 once this commit is durable and final, and -EIO if it may never be. */
int engine_await(struct engine *engine, uint64_t seq);
/* The same for a reader of this commit, for whom durable is enough while the role is leaderless. */
int engine_await_read(struct engine *engine, uint64_t seq);
/* Returns 0 once every commit so far is durable here, final or not, and has its parity. */
int engine_flush(struct engine *engine);
/* Returns 0 once all that was committed at the first call is checkpointed. *goal starts as 0. */
int engine_checkpoint(struct engine *engine, uint64_t *goal);

/* Starts rolling back commit `seq` and all later ones, as ckpt/rewind.h describes. No snapshot may
 * be open. Calls see the earlier state from now on, but wait until rewind_await returns 0. */
void engine_roll_back(struct engine *engine, uint64_t seq, uint64_t objects);

#endif
