#include "tests/sim/world.h"

#include "dev/btree_cache.h"
#include "tests/sim/heap.h"
#include "tests/sim/perform.h"

static void on_report(void *context, const char *line)
{
    struct world *world = context;
    (void)snprintf(world->report, sizeof(world->report), "%s", line);
    TRACE("  engine: %s\n", line);
}

static struct world *world_new(const struct profile *profile, uint64_t seed, struct census *census)
{
    static const uint32_t waits_ms[] = {1, 50, 10000};
    struct world *world = heap_zeroed(sizeof(*world));
    world->profile = profile;
    world->census = census;
    world->random.state = seed;
    world->settings.memory_bytes = profile->memory_bytes;
    world->settings.recovery = (enum recovery_mode)random_below(&world->random, 3);
    world->settings.commit_ms = waits_ms[random_below(&world->random, 2)];
    world->settings.lock_timeout_ms = waits_ms[random_below(&world->random, 3)];
    world->settings.report = on_report;
    world->settings.report_context = world;
    return world;
}

static void add_version(struct world *world, uint64_t seq, struct model *model)
{
    world->versions =
        sim_reallocate(world->versions, ++world->version_count * sizeof(*world->versions));
    world->versions[world->version_count - 1] = (struct version){seq, model};
}

struct world *world_create(const struct profile *profile, uint64_t seed, struct census *census)
{
    struct world *world = world_new(profile, seed, census);
    world->sim = rig_format_as(profile->upgrades ? 1 : SUPER_FORMAT_NEWEST, profile->blocks,
                               profile->log_blocks, random_next(&world->random));
    add_version(world, 0, model_create());
    return world;
}

struct world *world_crash(struct world *world, enum sim_crash crash, uint64_t seed)
{
    /* Whatever the engine holds to be durable, it would acknowledge to anyone who asked. */
    if (world->mounted)
        world_promise(world, world->fs.engine.wal.durable_seq);
    world->census->crashes_without_parity += world->mounted && world->fs.engine.wal.run.blocks > 0;
    struct world *next = world_new(world->profile, seed, world->census);
    next->sim = sim_clone(world->sim, crash, random_next(&next->random));
    next->promised_seq = world->promised_seq;
    next->now = world->now;
    for (size_t i = 0; i < world->version_count; i++)
        add_version(next, world->versions[i].seq, model_share(world->versions[i].model));
    return next;
}

void world_destroy(struct world *world)
{
    sim_set_hook(world->sim, NULL, NULL);
    world_unmount(world);
    dev_close(sim_dev(world->sim));
    for (size_t i = 0; i < world->version_count; i++)
        model_release(world->versions[i].model);
    sim_free(world->versions);
    sim_free(world);
}

int world_try_mount(struct world *world, struct error *error)
{
    const struct engine_start start = {.now_ns = NS_PER_S, .nonce = random_next(&world->random)};
    const int rc = fs_open(&world->fs, sim_dev(world->sim), &world->settings, &start, error);
    if (rc < 0)
        return rc;
    world->mounted = true;
    const uint64_t seq = world->fs.engine.wal.totals.seq;
    TRACE("  mounted at commit %" PRIu64 " in recovery mode %d\n", seq, world->settings.recovery);
    REQUIRE(seq >= world->promised_seq,
            "commit %" PRIu64 " was acknowledged, and the store came back at %" PRIu64,
            world->promised_seq, seq);
    while (world->versions[world->version_count - 1].seq > seq)
        model_release(world->versions[--world->version_count].model);
    struct model *model = model_copy(world_model(world));
    model_close_all(model);
    world_record(world, model);
    return 0;
}

void world_mount(struct world *world)
{
    struct error error;
    REQUIRE(world_try_mount(world, &error) == 0, "cannot mount: %s", error.text);
}

static uint64_t levels_of(const struct btree *tree)
{
    return tree->root.node ? (uint64_t)(tree->root.node->level + 1) : 0;
}

void world_unmount(struct world *world)
{
    if (!world->mounted)
        return;
    const struct engine *engine = &world->fs.engine;
    struct census *census = world->census;
    census->checkpoints += engine->ckpt.checkpoints;
    census->evictions += engine->ckpt.evicted;
    census->conflicts += engine->conflicts;
    census->log_laps += engine->wal.blocks_written / engine->wal.blocks;
    census->failed_stores += engine->volume.failure != 0;
    census->table_levels = max_u64(census->table_levels, levels_of(&engine->ckpt.table));
    census->space_levels = max_u64(census->space_levels, levels_of(&engine->ckpt.space.tree));
    if (!world->settings.read_only)
        world_promise(world, engine->wal.durable_seq);
    world->mounted = false;
    fs_close(&world->fs);
}

struct model *world_model_at(const struct world *world, uint64_t seq)
{
    size_t at = world->version_count - 1;
    while (at > 0 && world->versions[at].seq > seq)
        at--;
    return world->versions[at].model;
}

struct model *world_model(const struct world *world)
{
    return world_model_at(world, UINT64_MAX);
}

void world_record(struct world *world, struct model *model)
{
    add_version(world, world->fs.engine.wal.totals.seq, model);
    if (!world->settings.read_only)
        world_promise(world, world->fs.engine.wal.durable_seq);
}

void world_promise(struct world *world, uint64_t seq)
{
    world->promised_seq = max_u64(world->promised_seq, seq);
    size_t old = 0;
    while (old + 1 < world->version_count && world->versions[old + 1].seq <= world->promised_seq)
        model_release(world->versions[old++].model);
    world->version_count -= old;
    memmove(world->versions, world->versions + old,
            world->version_count * sizeof(*world->versions));
}

bool world_excuses(struct world *world, const struct txn *txn, int rc)
{
    const bool plain = txn->flags & TXN_PLAIN;
    const bool cramped = world->settings.memory_bytes < 16 * MIB;
    switch (rc) {
    case -ENOSPC:
        world->census->refusals_for_space++;
        return world->profile->fills;
    case -ENOMEM:
        return world->faulty || (cramped && txn->doom == rc);
    case -E_SNAPSHOT_LOST:
        return cramped && txn->doom == rc;
    case -EDEADLK:
        world->census->deadlocks++;
        return txn->doom == rc;
    case -ETIMEDOUT:
        return !plain && world->profile->clients > 1;
    case -EIO:
        return world->faulty;
    case -EROFS:
        return world->fs.engine.volume.failure != 0;
    default:
        return false;
    }
}

void world_compare(struct outcome got, struct outcome wanted, const char *what)
{
    REQUIRE(got.rc == wanted.rc, "%s gave %d, and the model %d", what, got.rc, wanted.rc);
    REQUIRE(got.digest == wanted.digest, "%s gave other data than the model", what);
}

struct outcome world_attempt(struct world *world, const struct script *script, uint32_t flags,
                             struct retry_state *retry, uint64_t *needs_seq)
{
    struct txn *txn = txn_begin(&world->fs.engine, TXN_INSTANT | flags);
    *needs_seq = 0;
    if (!txn)
        return (struct outcome){.rc = -ENOMEM};
    struct outcome got = perform_request(txn, NULL, NULL, retry, script);
    if (got.rc == 0)
        got.rc = fs_commit(&world->fs, txn, retry, NULL);
    txn_abort(txn);
    const struct txn ended = *txn;
    txn_end(txn);
    *needs_seq = ended.needs_seq;
    if (got.rc == -E_WAIT)
        return got;

    TRACE("  %s: %d, commit %" PRIu64 "\n", flags & TXN_PLAIN ? "plain" : "batch", got.rc,
          ended.seq);
    op_trace(script);
    world->census->calls++;
    REQUIRE(got.rc != -ENOSPC || script->count > 1 || script->ops[0].code != LAPSEFS_OP_UNLINK,
            "a file could not be deleted for lack of space");
    if (world_excuses(world, &ended, got.rc))
        return got;
    struct model *model = model_share(world_model(world));
    const struct outcome wanted = model_run(&model, script, false);
    world_compare(got, wanted, "a call");
    world_record(world, model);
    world->census->commits += ended.plan.changes > 0;
    world->census->spills += ended.plan.spills;
    got.opened.node = wanted.opened.node;
    return got;
}

struct waiting_call {
    struct world *world;
    struct retry_state retry;
    const struct script *script;
};

static int attempt_call(void *context)
{
    struct waiting_call *call = context;
    uint64_t needs_seq;
    return world_attempt(call->world, call->script, TXN_PLAIN, &call->retry, &needs_seq).rc;
}

int world_request(struct world *world, struct script *script)
{
    script->now = ++world->now;
    const int rc = fs_wait(&world->fs, attempt_call, &(struct waiting_call){world, {0}, script});
    REQUIRE(rc != -EDEADLK, "a call waits for ever");
    return rc;
}

int world_call(struct world *world, struct op op)
{
    return world_request(world, &(struct script){.count = 1, .ops = {op}});
}
