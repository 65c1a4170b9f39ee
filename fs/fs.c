#include "fs/fs.h"

#include <errno.h>

int fs_open(struct fs *fs, struct dev *dev, const struct settings *settings,
            const struct engine_start *start, struct error *error)
{
    const int rc = engine_open(&fs->engine, dev, settings, start, inode_merge, error);
    if (rc == 0)
        reaper_init(&fs->reaper, &fs->engine);
    return rc;
}

void fs_close(struct fs *fs)
{
    reaper_destroy(&fs->reaper);
    engine_close(&fs->engine);
}

uint64_t fs_step(struct fs *fs)
{
    uint64_t deadline = reaper_step(&fs->reaper);
    deadline = min_u64(deadline, engine_step(&fs->engine));
    return reaper_is_ready(&fs->reaper) ? engine_now_ns(&fs->engine) : deadline;
}

/* Every mark that was written counts, even one that was there already and so is no change. */
static int enqueue_orphan(void *reaper, struct key mark)
{
    reaper_enqueue(reaper, mark.lo);
    return 0;
}

int fs_commit(struct fs *fs, struct txn *txn, struct retry_state *retry,
              struct fs_observer *observer)
{
    assert(txn_engine(txn) == &fs->engine);
    int rc = txn_prepare(txn, retry);
    /* A commit larger than memory makes itself wait for a checkpoint. If its segments were evicted
     * meanwhile, it could restore them and wait again for ever. A wait for a lock can be long. */
    if (rc == -E_WAIT && !txn_awaits_lock(txn, retry))
        txn_keep_segments(txn);
    if (rc == 0 && observer)
        rc = txn_each_change(txn, TXN_PREPARED, changes_observe, observer);
    if (rc == 0) {
        const struct key_range marks = {inode_orphan_key(0), inode_orphan_key(UINT64_MAX)};
        (void)txn_each_written(txn, marks, enqueue_orphan, &fs->reaper);
        txn_install(txn);
    }
    return rc;
}

int fs_commit_at(struct fs *fs, struct txn *txn, struct retry_state *retry,
                 struct fs_observer *observer, struct stamps_move *move)
{
    int rc = stamps_move(txn, move);
    if (rc < 0)
        return rc;
    rc = fs_commit(fs, txn, retry, observer);
    stamps_finish(txn, move, rc == -E_WAIT);
    return rc;
}

static int join(const struct fs_parent *parent, struct txn *txn, struct retry_state *retry,
                const struct stamps_move *move)
{
    struct txn *into = txn_parent(txn);
    const bool writes = txn_write_count(txn) > 0;
    int rc = txn_step_begin(into, retry, 0);
    if (rc == 0 && writes)
        rc = stamps_inherit(into, parent->stamps, move);
    if (rc == 0)
        rc = txn_join(txn);
    if (rc == 0 && writes) {
        rc = parent->accept(parent->context);
        assert(rc != -E_WAIT);
    }
    return txn_step_end(into, rc);
}

int fs_commit_into(const struct fs_parent *parent, struct txn *txn, struct retry_state *retry,
                   struct stamps_move *move)
{
    int rc = stamps_move(txn, move);
    if (rc < 0)
        return rc;
    rc = txn_prepare(txn, retry);
    if (rc == 0)
        rc = join(parent, txn, retry, move);
    stamps_finish(txn, move, rc == -E_WAIT);
    return rc;
}

int fs_checkpoint(struct fs *fs, uint64_t *goal)
{
    return *goal == 0 && fs->engine.reclaiming ? wait_for(engine_waits(&fs->engine), WAIT_REAPER, 0)
                                               : engine_checkpoint(&fs->engine, goal);
}

/* It attempts at every turn, so `attempt` may also poll for what has no event. */
int fs_wait(struct fs *fs, int (*attempt)(void *context), void *context)
{
    struct engine *engine = &fs->engine;
    struct waits *waits = engine_waits(engine);
    struct parking parking = {.pin.tick = 0};
    int rc = -EDEADLK; /* if nothing is left that could end the wait */
    for (uint32_t stalled_turns = 0; stalled_turns < 2;) {
        const uint64_t events = waits->events;
        engine_unpark(engine, &parking);
        const int result = attempt(context);
        if (result != -E_WAIT) {
            rc = result;
            break;
        }
        (void)wait_for(waits, WAIT_ROOM, 0); /* any will do */
        engine_park(engine, &parking);
        const uint64_t deadline = fs_step(fs);
        const bool idle = deadline > engine_now_ns(engine) && waits->events == events;
        const bool is_still = idle && volume_is_idle(&engine->volume);
        stalled_turns = is_still && deadline == UINT64_MAX ? stalled_turns + 1 : 0;
        if (is_still && deadline != UINT64_MAX)
            volume_set_time(&engine->volume, deadline);
        dev_poll(engine_dev(engine), idle);
    }
    engine_unpark(engine, &parking);
    return rc;
}

struct waiting_call {
    struct fs *fs;
    struct fs_call *call;
    int (*body)(const struct fs_call *call, void *context);
    void *context;
    struct retry_state retry;
};

static int attempt_call(void *context)
{
    struct waiting_call *waiting = context;
    struct txn *txn = txn_begin(&waiting->fs->engine, TXN_INSTANT | TXN_PLAIN);
    if (!txn)
        return -ENOMEM;
    waiting->call->txn = txn;
    (void)txn_step_begin(txn, &waiting->retry, 0);
    int rc = txn_step_end(txn, waiting->body(waiting->call, waiting->context));
    if (rc == 0)
        rc = fs_commit(waiting->fs, txn, &waiting->retry, NULL);
    txn_end(txn);
    waiting->call->txn = NULL;
    return rc;
}

int fs_wait_call(struct fs *fs, struct fs_call *call,
                 int (*body)(const struct fs_call *call, void *context), void *context)
{
    return fs_wait(fs, attempt_call, &(struct waiting_call){fs, call, body, context, {0}});
}

static int attempt_flush(void *engine)
{
    return engine_flush(engine);
}

int fs_wait_flush(struct fs *fs)
{
    return fs_wait(fs, attempt_flush, &fs->engine);
}

struct waiting_checkpoint {
    struct fs *fs;
    uint64_t goal;
};

static int attempt_checkpoint(void *context)
{
    struct waiting_checkpoint *waiting = context;
    return fs_checkpoint(waiting->fs, &waiting->goal);
}

int fs_wait_checkpoint(struct fs *fs)
{
    return fs_wait(fs, attempt_checkpoint, &(struct waiting_checkpoint){fs, 0});
}
