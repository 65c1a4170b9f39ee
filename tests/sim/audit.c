#include "tests/sim/audit.h"

#include "fsck/fsck.h"
#include "tests/sim/driver.h"
#include "txn/check.h"

#define EXPECT(actual, wanted) expect(#actual, (actual), (wanted))

static void expect(const char *what, uint64_t actual, uint64_t wanted)
{
    REQUIRE(actual == wanted, "%s is %" PRIu64 " and should be %" PRIu64, what, actual, wanted);
}

void audit_at_rest(struct world *world)
{
    const struct engine *engine = &world->fs.engine;
    driver_idle(world);
    const int rc = fs_wait_checkpoint(&world->fs);
    REQUIRE(rc == 0, "a checkpoint gave %d: %s", rc, world->report);
    driver_idle(world);
    engine_check(engine, true);
    EXPECT(engine->wal.totals.objects, world_model(world)->count);
    EXPECT(engine->wal.start, engine->wal.head);
    EXPECT(engine->wal.payload_blocks, 0);
    EXPECT(engine->private_memory, 0);
    EXPECT(engine->history.memory, 0);
    EXPECT(engine->store.dirty_count, 0);
    EXPECT(engine->store.debt + engine->ckpt.adoption.debt, 0);
    EXPECT(engine->store.credit, 0);
    EXPECT(engine->ckpt.spilled_blocks, 0);
    EXPECT(engine->ckpt.loading_blocks, 0);
    EXPECT(engine->ckpt.demand_restores + engine->ckpt.background.restores, 0);
    EXPECT(engine->ckpt.space.free, engine->ckpt.super.free_blocks);
    REQUIRE(TAILQ_EMPTY(&engine->lockers), "a transaction that has ended holds locks");
    REQUIRE(ckpt_memory(&engine->ckpt) <= world->settings.memory_bytes,
            "an idle store takes %" PRIu64 " bytes, over its limit", ckpt_memory(&engine->ckpt));
}

static void on_finding(void *context, const struct fsck_finding *finding)
{
    (void)context;
    REQUIRE(finding->kind == FSCK_NOTE, "fsck: %s", finding->text);
}

void audit_device(const struct world *world)
{
    struct sim *copy = sim_clone(world->sim, SIM_PROCESS_KILL, world->random.state);
    struct fsck_result result;
    struct error error;
    const int rc =
        fsck_run(sim_dev(copy), &(struct fsck_options){.report = on_finding}, &result, &error);
    REQUIRE(rc == 0, "fsck: %s", error.text);
    EXPECT(result.found.total, 0);
    REQUIRE(result.commit >= world->promised_seq, "fsck did not find an acknowledged commit");
    dev_close(sim_dev(copy));
}
