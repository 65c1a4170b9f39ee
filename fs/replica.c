#include "fs/replica.h"

#include "base/checksum.h"
#include "repl/log/entries.h"

#include <errno.h>

enum {
    TERM_ID_SHIFT = 32,
    TERM_MAX = 1 << 27
};

/* For a store that is opened for a moment. */
static const struct settings brief_settings = {.recovery = RECOVERY_LAZY, .memory_bytes = 64 * MIB};

/* Each term has inode numbers of its own. Those of commits that were rolled back are then never
 * given to other files, which some kernel might still take for the old ones. */
static void follow_role(struct replica *replica)
{
    struct engine *engine = &replica->fs->engine;
    const struct repl_status status = repl_status(replica->repl);
    const bool was_replica = engine->is_replica;
    if (was_replica != (status.role != REPL_PRIMARY) || engine->is_stalled != status.stalled ||
        engine->is_leaderless != status.leaderless)
        waits_wake_all(&engine->volume.waits);
    engine->is_replica = status.role != REPL_PRIMARY;
    engine->is_stalled = status.stalled;
    engine->is_leaderless = status.leaderless;
    engine->seq_over_index = engine->wal.totals.seq - status.index;
    engine->replica_memory = status.memory;
    if (!engine->is_replica && status.term < TERM_MAX)
        engine_skip_ids(engine, status.term << TERM_ID_SHIFT);
    if (was_replica && !engine->is_replica)
        reaper_rescan(&replica->fs->reaper);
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

struct reverting {
    struct replica *replica;
    struct key key;
};

static int tell_names(const struct fs_call *call, void *context)
{
    const struct reverting *reverting = context;
    const struct replica_watcher *watcher = &reverting->replica->watcher;
    const struct item *item;
    const int rc = txn_peek(call->txn, reverting->key, &item);
    struct decoder in = dir_decoder(rc == 0 ? item : NULL);
    for (struct dir_entry entry; dir_next(&in, &entry);)
        watcher->name_reverted(watcher->context,
                               (struct place){key_object(reverting->key), entry.name});
    return rc;
}

/* A key has only its name's hash, so this runs both before and after the commits are rolled back.
 */
static void reverting_keys(void *context, const struct buffer *keys)
{
    struct replica *replica = context;
    const struct replica_watcher *watcher = &replica->watcher;
    struct engine *engine = &replica->fs->engine;
    engine->is_replica = true;
    const struct store_remote *remote = engine->store.remote;
    engine->store.remote = NULL; /* nothing can be fetched while this blocks */
    for (size_t i = 0; i < BUFFER_COUNT(keys, struct key); i++) {
        struct reverting reverting = {replica, BUFFER_ITEMS(keys, struct key)[i]};
        if (key_kind(reverting.key) == KEY_INODE && watcher->inode_reverted)
            watcher->inode_reverted(watcher->context, key_object(reverting.key));
        if (key_kind(reverting.key) == KEY_NAME && watcher->name_reverted)
            (void)fs_wait_call(replica->fs, &(struct fs_call){0}, tell_names, &reverting);
    }
    engine->store.remote = remote;
}

/* The superblock is read afresh: a checkpoint may have written one that the engine has not taken
 * in. */
static int write_void(struct fs *fs, struct discard_span span)
{
    struct volume *volume = &fs->engine.volume;
    int rc = fs_wait_flush(fs);
    volume_drain(volume);
    struct volume reader = {.dev = volume->dev};
    struct super super = {.generation = 0};
    struct error error;
    bool lone;
    if (rc == 0)
        rc = volume->failure ? -EIO : super_read(&reader, &super, &lone, &error);
    if (rc < 0)
        return rc;

    /* A span that starts no earlier than the new one says nothing more. */
    struct discards *discards = &super.discards;
    while (discards->count > 0 && discards->spans[discards->count - 1].seq >= span.seq)
        discards->count--;
    if (discards->count == DISCARDS_MAX)
        return -EOVERFLOW;
    span.position = fs->engine.wal.durable;
    discards->spans[discards->count++] = span;
    super.generation++;
    return super_write(volume, &super);
}

static void attach(struct replica *replica)
{
    replica->hooks = (struct engine_replicator){admit, describe, installed, replica};
    replica->fs->engine.replicator = &replica->hooks;
}

static int reopen(struct replica *replica, uint64_t own_seq)
{
    struct fs *fs = replica->fs;
    const struct volume volume = fs->engine.volume;
    const struct settings settings = fs->engine.settings;
    const struct reaper reaper = fs->reaper;
    const uint64_t seq_over_index = fs->engine.seq_over_index;
    replica->nonce = checksum(&replica->nonce, sizeof(replica->nonce), 0);
    fs_close(fs);
    const int rc = fs_open(fs, volume.dev, &settings,
                           &(struct engine_start){volume.now_ns, replica->nonce}, &replica->loss);
    replica->lost_store = rc < 0;
    if (rc < 0)
        return rc;
    fs->engine.volume.waits.events += volume.waits.events + 1;
    fs->engine.own_seq = own_seq;
    fs->engine.seq_over_index = seq_over_index; /* calls may be served before the next step */
    replica->retry = (struct retry_state){0};
    fs->reaper.in_use = reaper.in_use;
    fs->reaper.context = reaper.context;
    attach(replica);
    return 0;
}

static int roll_back(void *context, struct discard_span span)
{
    struct replica *replica = context;
    struct engine *engine = &replica->fs->engine;
    /* Its callers' earlier commits stay, but may not have been committed: a sync still waits for
     * them. */
    const uint64_t own_seq = min_u64(engine->own_seq, span.seq - 1);
    txn_doom_before(engine, UINT64_MAX);
    if (replica->watcher.rolling_back)
        replica->watcher.rolling_back(replica->watcher.context, span.seq);
    const int rc = write_void(replica->fs, span);
    if (rc < 0)
        volume_fail(&engine->volume, rc, "rolling back commits");
    return rc < 0 ? rc : reopen(replica, own_seq);
}

struct copying {
    struct key_range left;
    struct buffer *records;
};

static int copy_items(const struct fs_call *call, void *context)
{
    struct copying *copying = context;
    for (;;) {
        const struct item *item;
        int rc = txn_first_in(call->txn, copying->left, &item);
        if (rc == 0 && item)
            rc = txn_get(call->txn, item->node.key, &item);
        if (rc < 0 || !item)
            return rc;
        const struct record record = item_portable_record(item);
        rc = record_append(copying->records, &record);
        if (rc < 0 || key_equal(record.key, copying->left.last))
            return rc;
        copying->left.first = key_after(record.key);
    }
}

/* The device still holds that state. It is opened a second time, only to read, and the later
 * commits are made void in memory before any segment is restored. */
static int copy_before(void *context, uint64_t seq, struct key_range range, struct buffer *records)
{
    const struct replica *replica = context;
    struct engine *engine = &replica->fs->engine;
    if (engine->wal.durable_seq + 1 < seq)
        return wait_for(&engine->volume.waits, WAIT_DURABLE, seq - 1);
    volume_drain(&engine->volume);
    struct settings settings = brief_settings;
    settings.read_only = true;
    struct fs past;
    struct error error;
    int rc = fs_open(&past, engine->volume.dev, &settings, &(struct engine_start){0}, &error);
    if (rc < 0)
        return rc;
    struct discards *discards = &past.engine.volume.discards;
    rc = -EOVERFLOW;
    if (discards->count < DISCARDS_MAX) {
        discards->spans[discards->count++] =
            (struct discard_span){.position = UINT64_MAX, .seq = seq};
        rc = fs_wait_call(&past, &(struct fs_call){0}, copy_items,
                          &(struct copying){range, records});
    }
    fs_close(&past);
    return rc;
}

int replica_open(struct replica *replica, struct fs *fs, const struct hard_state *hard_state,
                 struct net *net, const struct replica_watcher *watcher, uint64_t seed,
                 struct error *error)
{
    *replica = (struct replica){.fs = fs, .watcher = *watcher, .nonce = seed};
    const struct repl_host host = {commit,
                                   roll_back,
                                   reverting_keys,
                                   copy_before,
                                   outdate,
                                   replica,
                                   key_make(INODE_ROOT, KEY_INODE, 0)};
    const int rc = repl_open(&fs->engine.ckpt, hard_state, net, &host, seed, &replica->repl, error);
    if (rc < 0)
        return rc;
    attach(replica);
    follow_role(replica);
    return 0;
}

void replica_close(struct replica *replica)
{
    repl_close(replica->repl);
    replica->repl = NULL;
    store_unpin(&replica->fs->engine.store, &replica->pin);
    replica->fs->engine.replicator = NULL;
    replica->fs->engine.is_replica = true;
}

uint64_t replica_step(struct replica *replica)
{
    struct engine *engine = &replica->fs->engine;
    /* Replication attempts all its work again after any event. */
    if (replica->pinned_events != engine->volume.waits.events)
        store_unpin(&engine->store, &replica->pin);
    replica->pinned_events = engine->volume.waits.events;
    store_forget_needs(&engine->store);
    const uint64_t deadline = repl_step(replica->repl);
    if (replica->lost_store)
        return deadline;
    store_pin(&engine->store, &replica->pin);
    follow_role(replica);
    return deadline;
}

static int check_enrolment(const struct fs *fs, const struct enrolment *enrolment,
                           struct error *error)
{
    if (enrolment->peer && fs->engine.wal.totals.objects > 1)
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
           hard_state.cluster == 0 && fs->engine.wal.start == fs->engine.wal.head;
}

int replica_enrol(struct dev *dev, const struct enrolment *enrolment, struct error *error)
{
    struct fs fs;
    int rc =
        fs_open(&fs, dev, &brief_settings, &(struct engine_start){.nonce = enrolment->seed}, error);
    if (rc < 0)
        return rc;
    if (fs.engine.is_replica && !(enrolment->peer && has_never_joined(&fs)))
        rc = error_set(error, -EEXIST, "it is already a member of a cluster; just mount it");
    else if ((rc = fs_wait_checkpoint(&fs)) < 0)
        error_system(error, rc, "cannot checkpoint it");
    else
        rc = check_enrolment(&fs, enrolment, error);
    if (rc == 0 && (rc = repl_enrol(&fs.engine.volume, &fs.engine.ckpt.super, enrolment)) < 0)
        error_system(error, rc, "cannot write to it");
    fs_close(&fs);
    return rc;
}
