#include "txn/engine.h"

#include "wal/scan.h"

#include <errno.h>
#include <stdlib.h>

/* A killed daemon leaves writes in the device's cache. What this mount builds on must be durable,
 * and must have its redundancy. */
static int secure(struct engine *engine, const struct super *super, bool lone, struct error *error)
{
    if (!volume_writable(&engine->volume))
        return 0;
    int rc = transfer_flush(&engine->volume);
    if (rc == 0 && lone) {
        volume_report(&engine->volume, "rewriting a torn or damaged copy of the superblock");
        rc = super_write(&engine->volume, super);
    }
    return rc < 0 ? error_system(error, rc, "cannot write to the device") : 0;
}

int engine_open(struct engine *engine, struct dev *dev, const struct settings *settings,
                const struct engine_start *start, merge_fn *merge, struct error *error)
{
    *engine = (struct engine){.settings = *settings, .merge = merge};
    volume_init(&engine->volume, dev, &engine->settings, start->now_ns);
    TAILQ_INIT(&engine->lockers);
    history_init(&engine->history, NULL);

    struct super super;
    bool lone = false;
    int rc = super_read(&engine->volume, &super, &lone, error);
    if (rc == 0)
        rc = secure(engine, &super, lone, error);
    if (rc < 0)
        return rc;

    wal_init(&engine->wal, &engine->volume, &super, start->nonce);
    wal_set_delay(&engine->wal,
                  settings->commit_ms * NS_PER_MS * 3 / 4); /* the write takes time too */
    rc = ckpt_init(&engine->ckpt, &engine->wal, &engine->store, &super, settings->memory_bytes);
    if (rc < 0)
        error_system(error, rc, "cannot open the store");
    else
        rc = ckpt_recover(&engine->ckpt, settings->recovery, error);
    if (rc < 0) {
        engine_close(engine);
        return rc;
    }
    engine->next_id = engine->wal.totals.next_id;
    if ((super.ro_compat & SUPER_RO_COMPAT_CLUSTER) && !settings->read_only) {
        engine->role.is_replica = true;
        ckpt_set_final(&engine->ckpt, super.totals.seq); /* until replication knows more */
    }
    return 0;
}

int engine_make_writable(struct engine *engine, struct error *error)
{
    struct volume *volume = &engine->volume;
    assert(volume->read_only && !engine_is_enrolled(engine));
    if (volume->failure)
        return error_set(error, -EIO, "%s", volume->failure_reason.text);
    volume_drain(volume); /* so that nothing goes on as writable before all is secured */
    volume_set_read_only(volume, false);
    struct super super;
    bool lone = false;
    int rc = super_read(volume, &super, &lone, error);
    if (rc == 0 && super.generation != engine->ckpt.super.generation)
        rc = error_set(error, -ESTALE, "its superblock has changed since it was mounted");
    if (rc == 0)
        rc = secure(engine, &super, lone, error);
    if (rc == 0 && (rc = wal_heal(&engine->wal)) < 0)
        error_system(error, rc, "cannot take up the log");
    volume_set_read_only(volume, rc < 0);
    return rc;
}

void engine_close(struct engine *engine)
{
    assert(TAILQ_EMPTY(&engine->history.snapshots));
    volume_drain(&engine->volume);
    waits_wake_all(&engine->volume.waits);
    free(engine->spare_txn);
    item_free_spares(&engine->spare_items);
    ckpt_destroy(&engine->ckpt);
    wal_destroy(&engine->wal);
}

uint64_t engine_step(struct engine *engine)
{
    const uint64_t waits_ns = waits_expire(&engine->volume.waits, engine->volume.now_ns);
    const uint64_t memory = engine->private_memory + engine->history.memory +
                            engine->driver_memory + engine->role.memory;
    const uint64_t deadline = min_u64(waits_ns, ckpt_step(&engine->ckpt, memory));
    return min_u64(deadline, wal_step(&engine->wal));
}

void engine_set_reclaiming(struct engine *engine, bool reclaiming)
{
    engine->reclaiming = reclaiming;
    if (!reclaiming)
        waits_wake(&engine->volume.waits, WAIT_REAPER, 0);
}

void engine_set_role(struct engine *engine, struct engine_role role)
{
    const struct engine_role old = engine->role;
    engine->role = role;
    if (old.is_replica != role.is_replica || old.is_stalled != role.is_stalled ||
        old.is_leaderless != role.is_leaderless)
        waits_wake_all(&engine->volume.waits);
}

void engine_park(struct engine *engine, struct parking *parking)
{
    store_pin(&engine->store, &parking->pin);
    waits_park(&engine->volume.waits, &parking->waiter);
}

uint64_t engine_durable_number(const struct engine *engine)
{
    const uint64_t latest = engine->wal.totals.seq;
    const uint64_t behind = latest - min_u64(engine->wal.durable_seq, engine->ckpt.final_seq);
    return excess_u64(engine_number_of(engine, latest), behind);
}

int engine_await(struct engine *engine, uint64_t seq)
{
    if (seq <= min_u64(engine->wal.durable_seq, engine->ckpt.final_seq))
        return 0;
    wal_await(&engine->wal, seq);
    return engine->volume.failure || engine->role.is_stalled
               ? -EIO
               : wait_for(&engine->volume.waits, WAIT_DURABLE, seq);
}

int engine_await_read(struct engine *engine, uint64_t seq)
{
    if (!engine->role.is_leaderless)
        return engine_await(engine, seq);
    if (seq <= engine->wal.durable_seq)
        return 0;
    wal_await(&engine->wal, seq);
    return engine->volume.failure ? -EIO : wait_for(&engine->volume.waits, WAIT_DURABLE, seq);
}

int engine_flush(struct engine *engine)
{
    return engine->volume.failure ? -EIO : wal_flush(&engine->wal, &(uint64_t){0});
}

int engine_checkpoint(struct engine *engine, uint64_t *goal)
{
    if (engine->volume.failure)
        return -EIO;
    if (engine->volume.read_only)
        return -EROFS;
    if (*goal == 0)
        *goal = ckpt_want_all(&engine->ckpt) + 1;
    if (engine->wal.start + 1 >= *goal)
        return 0;
    return engine->role.is_stalled && ckpt_awaits_finality(&engine->ckpt)
               ? -EIO
               : wait_for(&engine->volume.waits, WAIT_ROOM, 0);
}

void engine_roll_back(struct engine *engine, uint64_t seq, uint64_t objects)
{
    assert(TAILQ_EMPTY(&engine->history.snapshots));
    /* Earlier commits stay, but may not be final yet: a sync must still wait for them. */
    engine->own_seq = min_u64(engine->own_seq, seq - 1);
    engine->foreign_seq = min_u64(engine->foreign_seq, seq - 1);
    rewind_start(&engine->ckpt, seq, objects);
    waits_wake_all(&engine->volume.waits); /* what a call waits for may be abandoned */
}
