#include "fs/replica.h"

#include <errno.h>

enum {
    TERM_ID_SHIFT = 32,
    TERM_MAX = 1 << 27,
    SMALL_ID_SHIFT = 23,
    SMALL_TERMS = 1 << (TERM_ID_SHIFT - SMALL_ID_SHIFT),
};

/* Each term has inode numbers of its own. Those of commits that were rolled back are then never
 * given to other files, which some kernel might still take for the old ones. An early term has a
 * range below 2^32 as well, which it uses first for the sake of 32-bit programs. */
static void take_ids(struct engine *engine, uint64_t term)
{
    if (term < SMALL_TERMS) {
        engine_skip_ids(engine, term << SMALL_ID_SHIFT);
        engine_bar_ids(engine, (term + 1) << SMALL_ID_SHIFT, term << TERM_ID_SHIFT);
    } else if (term < TERM_MAX) {
        engine_skip_ids(engine, term << TERM_ID_SHIFT);
    }
}

static void follow_role(struct replica *replica)
{
    struct engine *engine = &replica->fs->engine;
    const struct repl_status status = repl_status(replica->repl);
    const bool was_replica = engine_is_replica(engine);
    const bool leads = status.role == REPL_PRIMARY;
    engine_set_role(engine, (struct engine_role){
                                .is_replica = !leads,
                                .is_stalled = status.stalled,
                                .is_leaderless = status.leaderless,
                                .number_offset = engine_latest_seq(engine) - status.index,
                                .memory = status.memory,
                            });
    if (leads)
        take_ids(engine, status.term);
    if (leads && was_replica)
        reaper_rescan(&replica->fs->reaper);
}

/* The primary has already admitted a commit that it sends. And a checkpoint that waits for a
 * majority may be waiting for this very commit, since a new primary commits old entries only
 * through its own. */
static enum commit_priority priority(void *context, const struct txn *txn)
{
    const struct replica *replica = context;
    if (!txn_is(txn, TXN_REPLICA))
        return PRIORITY_ORDINARY;
    return ckpt_awaits_finality(&replica->fs->engine.ckpt) ? PRIORITY_URGENT : PRIORITY_PREPAID;
}

static int admit(void *context, const struct txn *txn)
{
    struct replica *replica = context;
    const int rc = repl_admit(replica->repl, txn_is(txn, TXN_NOSYNC));
    if (rc == 0)
        repl_expect(replica->repl, txn_memory(txn));
    return rc;
}

static int add_change(void *repl, const struct txn_change *change)
{
    const struct record record = item_is_external(change->after)
                                     ? item_portable_record(change->after)
                                     : item_difference(change->before, change->after);
    return repl_add(repl, &record);
}

static int describe(void *context, struct txn *txn)
{
    const struct replica *replica = context;
    const uint8_t *meta;
    uint32_t length;
    const int rc = repl_begin(replica->repl, txn_engine(txn)->next_id, &meta, &length);
    if (rc < 0)
        return rc;
    txn_set_raft_meta(txn, meta, length);
    return txn_each_change(txn, TXN_PREPARED, add_change, replica->repl);
}

static void installed(void *context, const struct txn *txn)
{
    const struct replica *replica = context;
    repl_finish(replica->repl, txn_is(txn, TXN_NOSYNC));
}

static int commit(void *context, const struct repl_commit *commit)
{
    struct replica *replica = context;
    const struct replica_watcher *watcher = &replica->watcher;
    struct engine *engine = &replica->fs->engine;
    engine_skip_ids(engine, commit->next_id);

    struct txn *txn = txn_begin(engine, TXN_INSTANT | TXN_PLAIN | TXN_REPLICA | TXN_RECLAIM |
                                            (commit->unseen ? TXN_UNSEEN : 0));
    if (!txn)
        return -ENOMEM;
    txn_set_object_count(txn, commit->objects);
    txn_set_raft_meta(txn, commit->raft_meta, commit->raft_meta_length);
    (void)txn_step_begin(txn, &replica->retry, 0);
    int rc = txn_step_end(txn, txn_import(txn, commit->records));
    if (rc == 0) {
        rc = fs_commit(replica->fs, txn, &replica->retry,
                       watcher->begin_commit ? watcher->begin_commit(watcher->context) : NULL);
        if (watcher->end_commit)
            watcher->end_commit(watcher->context);
    }
    txn_end(txn);
    if (rc != -E_WAIT)
        replica->retry = (struct retry_state){0};
    return rc;
}

static void outdate(void *context, uint64_t seq)
{
    const struct replica *replica = context;
    txn_doom_before(&replica->fs->engine, seq);
}

static void reverting_keys(void *context, const struct buffer *keys)
{
    const struct replica *replica = context;
    const struct replica_watcher *watcher = &replica->watcher;
    for (size_t i = 0; i < BUFFER_COUNT(keys, struct key); i++) {
        const struct key key = BUFFER_ITEMS(keys, struct key)[i];
        if (key_kind(key) == KEY_INODE && watcher->inode_reverted)
            watcher->inode_reverted(watcher->context, key_object(key));
        if (key_kind(key) != KEY_NAME || !watcher->name_reverted)
            continue;
        struct decoder in = dir_decoder(store_item(&replica->fs->engine.store, key));
        for (struct dir_entry entry; dir_next(&in, &entry);)
            watcher->name_reverted(watcher->context, (struct place){key_object(key), entry.name});
    }
}

static void roll_back(void *context, uint64_t seq, uint64_t objects)
{
    struct replica *replica = context;
    struct engine *engine = &replica->fs->engine;
    txn_doom_before(engine, UINT64_MAX);
    if (replica->watcher.rolling_back)
        replica->watcher.rolling_back(replica->watcher.context, seq);
    engine_roll_back(engine, seq, objects);
    replica->retry = (struct retry_state){0};
}

int replica_open(struct replica *replica, struct fs *fs, const struct hard_state *hard_state,
                 struct net *net, const struct replica_watcher *watcher, uint64_t seed,
                 struct error *error)
{
    assert(engine_is_replica(&fs->engine) && !fs->engine.hooks);
    *replica = (struct replica){
        .fs = fs, .watcher = *watcher, .hooks = {priority, admit, describe, installed, replica}};
    const struct repl_host host = {commit,  roll_back, reverting_keys,
                                   outdate, replica,   inode_key(INODE_ROOT)};
    const int rc = repl_open(&fs->engine.ckpt, &fs->engine.settings, hard_state, net, &host, seed,
                             &replica->repl, error);
    if (rc < 0)
        return rc;
    engine_set_hooks(&fs->engine, &replica->hooks);
    follow_role(replica);
    return 0;
}

void replica_leave(struct replica *replica)
{
    struct engine *engine = &replica->fs->engine;
    struct engine_role role = engine->role;
    role.is_replica = role.is_stalled = role.is_leaderless = true;
    engine_set_role(engine, role);
}

void replica_close(struct replica *replica)
{
    replica_leave(replica);
    repl_close(replica->repl);
    replica->repl = NULL;
    engine_set_hooks(&replica->fs->engine, NULL);
}

uint64_t replica_step(struct replica *replica)
{
    const uint64_t deadline = repl_step(replica->repl);
    follow_role(replica);
    return deadline;
}

static int check_enrolment(const struct fs *fs, const struct enrolment *enrolment,
                           struct error *error)
{
    if (enrolment->peer && engine_object_count(&fs->engine) > 1)
        return error_set(error, -ENOTEMPTY,
                         "it holds files, which joining would replace; only a fresh store can "
                         "join, and mkfs.lapsefs -f makes one");
    if (enrolment->peer && strcmp(enrolment->peer, enrolment->address) == 0)
        return error_set(error, -EINVAL, "the peer is this member's own address; name another");
    return 0;
}

/* Such a store has nothing and has promised nothing, so a wrong key or address can be put right. */
static bool has_never_joined(struct fs *fs)
{
    struct hard_state hard_state;
    struct error ignored;
    return hard_state_read(&fs->engine.volume, &hard_state, &ignored) == 0 &&
           hard_state.cluster == 0 && wal_is_empty(&fs->engine.wal);
}

int replica_enrol(struct dev *dev, const struct enrolment *enrolment, struct error *error)
{
    const struct settings settings = {.recovery = RECOVERY_LAZY, .memory_bytes = 64 * MIB};
    struct fs fs;
    int rc = fs_open(&fs, dev, &settings, &(struct engine_start){.nonce = enrolment->seed}, error);
    if (rc < 0)
        return rc;
    if (engine_is_replica(&fs.engine) && !(enrolment->peer && has_never_joined(&fs)))
        rc = error_set(error, -EEXIST, "it is already a member of a cluster; just mount it");
    else if ((rc = fs_wait_checkpoint(&fs)) < 0)
        error_system(error, rc, "cannot checkpoint it");
    else
        rc = check_enrolment(&fs, enrolment, error);
    if (rc == 0 && (rc = repl_enrol(&fs.engine.volume, engine_super(&fs.engine), enrolment)) < 0)
        error_system(error, rc, "cannot write to it");
    fs_close(&fs);
    return rc;
}
