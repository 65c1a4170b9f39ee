#include "tests/sim/audit.h"

#include "fsck/fsck.h"
#include "tests/sim/driver.h"

#define EXPECT(actual, wanted) expect(#actual, (actual), (wanted))

static void expect(const char *what, uint64_t actual, uint64_t wanted)
{
    REQUIRE(actual == wanted, "%s is %" PRIu64 " and should be %" PRIu64, what, actual, wanted);
}

static void count_segment(const struct store *store, const struct segment *segment,
                          struct store *totals)
{
    const bool resident = segment->state == SEGMENT_RESIDENT;
    struct item_cost cost = {0, 0};
    for (struct keymap_node *node = keymap_seek(&store->items.map, segment->first);
         node && !key_less(segment->node.key, node->key); node = keymap_next(node)) {
        cost.bytes += item_cost(item_of(node), false).bytes;
        cost.weight += item_cost(item_of(node), false).weight;
        totals->memory += item_memory(item_of(node));
    }
    REQUIRE(resident || cost.bytes == 0, "a segment that is not resident has items");
    EXPECT(segment->cost.bytes, cost.bytes);
    EXPECT(segment->cost.weight, cost.weight);
    const int64_t balance =
        resident && segment->chain.count > 0 ? segment_balance(segment, cost) : 0;
    totals->memory += sizeof(*segment);
    totals->resident_count += resident;
    totals->dirty_count += segment->chain.count > 0;
    totals->dirty_absent_count += segment->chain.count > 0 && !resident;
    totals->debt += balance > 0 ? (uint64_t)balance : 0;
    totals->credit += (balance < 0 ? (uint64_t)-balance : 0) + segment->dead.count;
}

void audit_books(const struct world *world)
{
    const struct store *store = &world->fs.engine.store;
    const struct wal *wal = &world->fs.engine.wal;
    struct store totals = {.memory = 0};
    for (struct keymap_node *node = keymap_first(&store->segments); node; node = keymap_next(node))
        count_segment(store, segment_of(node), &totals);
    EXPECT(store->memory, totals.memory);
    EXPECT(store->resident_count, totals.resident_count);
    EXPECT(store->dirty_count, totals.dirty_count);
    EXPECT(store->dirty_absent_count, totals.dirty_absent_count);
    EXPECT(store->debt, totals.debt);
    EXPECT(store->credit, totals.credit);
    REQUIRE(wal->start <= wal->indexed && wal->indexed <= wal->durable &&
                wal->durable <= wal->head && wal->head <= wal->start + wal->blocks,
            "the log's positions are out of order");
}

void audit_at_rest(struct world *world)
{
    const struct engine *engine = &world->fs.engine;
    driver_idle(world);
    const int rc = fs_wait_checkpoint(&world->fs);
    REQUIRE(rc == 0, "a checkpoint gave %d: %s", rc, world->report);
    driver_idle(world);
    audit_books(world);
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
