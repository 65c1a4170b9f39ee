#include "tests/cluster/state.h"
#include "tests/sim/driver.h"

void trial_advance(struct trial *trial, uint64_t ns)
{
    for (const uint64_t end_ns = trial->now_ns + ns;;) {
        struct node *next = trial->nodes;
        for (EACH_NODE(node, trial)) {
            if (node_due(node) < node_due(next))
                next = node;
        }
        trial->now_ns = max_u64(trial->now_ns, min_u64(node_due(next), end_ns));
        if (node_due(next) > end_ns)
            return;
        node_turn(next);
    }
}

struct node *trial_primary(struct trial *trial)
{
    struct node *primary = NULL;
    for (EACH_NODE(node, trial)) {
        if (node->up && role_leads(node->replica.repl) &&
            (!primary || node->reigning > primary->reigning))
            primary = node;
    }
    return primary;
}

/* The first member has been a store of its own. */
static void found(struct trial *trial)
{
    const struct profile *profile = &trial->shape->profile;
    struct census census = {0};
    struct world *world = world_create(profile, random_next(&trial->random), &census);
    world_mount(world);
    driver_run(world, profile->calls, false);
    driver_idle(world);
    REQUIRE(fs_wait_checkpoint(&world->fs) == 0, "cannot checkpoint the founder");
    ledger_init(&trial->ledger, (struct point){world->fs.engine.wal.totals.seq, 1},
                model_share(world_model(world)));
    trial->request_time = world->now;
    struct sim *sim = sim_clone(world->sim, SIM_PROCESS_KILL, random_next(&trial->random));
    world_destroy(world);
    node_enrol(trial->nodes, sim, NULL);
}

void trial_run(const struct shape *shape, uint64_t seed, struct coverage *seen)
{
    verdict_context("to see it again: tests/cluster/soak %s %" PRIu64, shape->profile.name, seed);
    const int64_t live = heap.live;
    const int64_t raft_live = raft_heap_count();
    struct trial *trial = heap_zeroed(sizeof(*trial));
    trial->shape = shape;
    trial->seen = seen;
    trial->random.state = seed;
    trial->now_ns = NS_PER_S;
    trial->weather.delay_ns = NS_PER_MS;
    workload_init(&trial->workload, &shape->profile, random_next(&trial->random));
    for (EACH_NODE(node, trial))
        node_init(node, trial, (uint32_t)(node - trial->nodes));

    found(trial);
    storm_run(trial);
    calm_run(trial);

    for (EACH_NODE(node, trial))
        node_destroy(node);
    ledger_destroy(&trial->ledger);
    sim_free(trial);
    REQUIRE(heap.live == live, "%" PRId64 " allocations were never freed", heap.live - live);
    REQUIRE(raft_heap_count() == raft_live, "%" PRId64 " of libraft's allocations were never freed",
            raft_heap_count() - raft_live);
    seen->trials++;
}
