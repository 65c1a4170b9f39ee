/* A parked call is tried again only when its own wait ends, and the clock jumps only to a deadline
 * that the engine has named. So a missing signal shows as a call that waits for ever. */
#include "tests/sim/driver.h"

#include "tests/sim/client.h"
#include "tests/sim/heap.h"
#include "txn/check.h"

enum {
    STALLED_TURNS_MAX = 200000,
    ITEMS_PER_CHECK = 64,
    INTERRUPT_ONE_IN = 1000
};

#define TURN_NS_MAX (100 * NS_PER_US)

struct driver {
    struct world *world;
    struct requests requests;
    struct workload workload;
    struct client *clients;
    uint32_t client_count;
    uint32_t calls_left;
    uint64_t stalled_turns;
    uint64_t item_credit;

    bool failed; /* and, from when the store failed: */
    uint64_t durable_seq;
    uint64_t seq;
    uint64_t writes;
};

static bool is_in_use(void *context, uint64_t ino)
{
    const struct driver *driver = context;
    for (uint32_t i = 0; i < driver->client_count; i++) {
        if (driver->clients[i].handle.ino == ino)
            return true;
    }
    return false;
}

static void watch_failure(struct driver *driver)
{
    const struct world *world = driver->world;
    const struct engine *engine = &world->fs.engine;
    if (!engine->volume.failure)
        return;
    REQUIRE(world->faulty, "the store failed: %s", engine->volume.failure_reason.text);
    if (!driver->failed) {
        REQUIRE(strstr(engine->volume.failure_reason.text, strerror(-engine->volume.failure)),
                "the store failed without saying why");
        driver->failed = true;
        driver->durable_seq = engine->wal.durable_seq;
        driver->seq = engine->wal.totals.seq;
        driver->writes = sim_counters(world->sim).writes;
    }
    REQUIRE(engine->wal.durable_seq == driver->durable_seq, "a failed store acknowledged a commit");
    REQUIRE(engine->wal.totals.seq == driver->seq, "a failed store took a commit");
    REQUIRE(sim_counters(world->sim).writes == driver->writes, "a failed store wrote");
}

static bool has_more_to_do(const struct driver *driver, const struct client *client)
{
    return !client->attempt && (driver->calls_left > 0 || client->in_txn);
}

static void serve(struct driver *driver)
{
    struct engine *engine = &driver->world->fs.engine;
    requests_resume(&driver->requests);
    for (uint32_t i = 0; i < driver->client_count; i++) {
        struct client *client = &driver->clients[i];
        if (client->attempt && driver->calls_left > 0 &&
            one_in(&driver->workload.random, INTERRUPT_ONE_IN))
            client_interrupt(client);
        if (has_more_to_do(driver, client) && client->ready_ns <= engine->volume.now_ns) {
            client_act(client, driver->calls_left == 0);
            driver->calls_left -= driver->calls_left > 0;
            driver->stalled_turns = 0;
        }
    }
}

/* The pass over all items comes at every turn in a small store, and less often as it grows. */
static void check(struct driver *driver)
{
    const struct engine *engine = &driver->world->fs.engine;
    driver->item_credit += ITEMS_PER_CHECK;
    const bool with_items = driver->item_credit >= engine->store.items.count;
    if (with_items)
        driver->item_credit = 0;
    engine_check(engine, with_items);
}

/* Returns false once nothing more will ever happen. */
static bool turn(struct driver *driver)
{
    struct world *world = driver->world;
    struct volume *volume = &world->fs.engine.volume;
    REQUIRE(driver->stalled_turns++ < STALLED_TURNS_MAX, "the engine is busy and gets nowhere");
    volume->now_ns += random_below(&world->random, TURN_NS_MAX);
    dev_poll(volume->dev, false);
    watch_failure(driver);
    serve(driver);
    uint64_t deadline = fs_step(&world->fs);
    watch_failure(driver);
    check(driver);
    if (volume->transfers > 0 || driver->requests.woken_count > 0)
        return true;

    for (uint32_t i = 0; i < driver->client_count; i++) {
        if (has_more_to_do(driver, &driver->clients[i]))
            deadline = min_u64(deadline, driver->clients[i].ready_ns);
    }
    if (deadline != UINT64_MAX)
        volume->now_ns = max_u64(volume->now_ns, deadline);
    return deadline != UINT64_MAX;
}

void driver_run(struct world *world, uint32_t calls, bool abruptly)
{
    struct driver driver = {
        .world = world, .client_count = world->profile->clients, .calls_left = calls};
    requests_init(&driver.requests, &world->fs);
    workload_init(&driver.workload, world->profile, random_next(&world->random));
    driver.clients = heap_zeroed(driver.client_count * sizeof(*driver.clients));
    for (uint32_t i = 0; i < driver.client_count; i++) {
        driver.clients[i].world = world;
        driver.clients[i].requests = &driver.requests;
        driver.clients[i].workload = &driver.workload;
        driver.clients[i].number = i;
    }
    world->fs.reaper.in_use = is_in_use;
    world->fs.reaper.context = &driver;

    while (turn(&driver) && !(abruptly && driver.calls_left == 0))
        continue;

    for (uint32_t i = 0; i < driver.client_count; i++) {
        if (driver.clients[i].attempt && !abruptly) {
            op_trace(&driver.clients[i].script);
            verdict_fail("client %" PRIu32 " waits for ever", i);
        }
        client_interrupt(&driver.clients[i]);
        client_close(&driver.clients[i]);
        txn_end(driver.clients[i].txn);
    }
    world->fs.reaper.in_use = NULL;
    sim_free(driver.clients);
}

void driver_idle(struct world *world)
{
    struct driver driver = {.world = world};
    while (turn(&driver))
        continue;
    const struct engine *engine = &world->fs.engine;
    REQUIRE(engine->volume.failure || engine->wal.durable_seq == engine->wal.totals.seq,
            "a commit that nobody waits for never becomes durable");
    REQUIRE(engine->volume.failure || engine->wal.run.blocks == 0, "an idle log lacks its parity");
}
