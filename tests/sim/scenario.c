#include "tests/sim/scenario.h"

#include "tests/sim/audit.h"
#include "tests/sim/driver.h"
#include "tests/sim/heap.h"
#include "tests/sim/verify.h"

#include <sys/stat.h>

enum {
    NESTING_MAX = 3,
    NESTED_CUT_ONE_IN = 10,
    NESTED_CALLS = 8,
    /* An empty store keeps the root's image, and nodes of the trees that are not merged. */
    EMPTY_BLOCKS_MAX = 64,
    SCRATCH_NAME = 1000000,
    SPILLED_FILES = 36,
    PAYLOAD_BYTES = 17 * BLOCK_BYTES,
};

/* Examines crashes of one world as it writes. */
struct saboteur {
    struct world *world;
    struct random random;
    uint32_t cut_one_in;
    uint32_t nesting;
};

static enum sim_crash choose_crash(struct random *random)
{
    static const enum sim_crash crashes[] = {
        SIM_POWER_CUT,          SIM_POWER_CUT,          SIM_POWER_CUT,    SIM_POWER_CUT,
        SIM_POWER_CUT_DROP_ALL, SIM_POWER_CUT_KEEP_ALL, SIM_PROCESS_KILL, SIM_PROCESS_KILL};
    return crashes[random_below(random, ARRAY_COUNT(crashes))];
}

static void on_boundary(struct sim *sim, void *context);

static void examine(struct saboteur *by, enum sim_crash crash)
{
    struct world *world = world_crash(by->world, crash, random_next(&by->random));
    struct saboteur nested = {
        world, {random_next(&by->random)}, NESTED_CUT_ONE_IN * by->cut_one_in, by->nesting + 1};
    TRACE("{ crash %" PRIu64 " of kind %d\n", world->census->crashes, crash);
    world->census->crashes++;
    world->census->crashes_in_recovery += by->nesting > 0;
    audit_device(world);

    const uint64_t fate = random_below(&nested.random, UINT64_C(16) << 2 * by->nesting);
    world->settings.read_only = fate == 0;
    if (nested.nesting < NESTING_MAX)
        sim_set_hook(world->sim, on_boundary, &nested);
    world_mount(world);
    if (fate == 1)
        driver_run(world, NESTED_CALLS, false);
    if (fate == 2 || (fate == 0 && one_in(&nested.random, 2)))
        driver_idle(world);
    if (fate == 3 && crash == SIM_PROCESS_KILL) /* what it found may have been only in the cache */
        examine(&nested, SIM_POWER_CUT_DROP_ALL);
    verify_all(world);
    if (fate == 1 || fate == 4) {
        audit_at_rest(world);
        audit_device(world);
    }
    const struct volume *volume = &world->fs.engine.volume;
    REQUIRE(!volume->failure, "recovery failed: %s", world->report);
    REQUIRE(volume->damage_found == 0 && (volume->blocks_repaired == 0 || volume->read_only),
            "a crash left damage: %s", world->report);
    REQUIRE(fate != 0 || sim_counters(world->sim).writes == 0, "a read-only mount wrote");
    world_destroy(world);
    TRACE("}\n");
}

static void on_boundary(struct sim *sim, void *context)
{
    (void)sim;
    struct saboteur *saboteur = context;
    if (one_in(&saboteur->random, saboteur->cut_one_in))
        examine(saboteur, choose_crash(&saboteur->random));
}

struct world *scenario_restart(struct world *world, enum sim_crash crash)
{
    struct world *next = world_crash(world, crash, random_next(&world->random));
    TRACE("restart after a crash of kind %d\n", crash);
    world_destroy(world);
    return next;
}

int scenario_spill(struct world *world)
{
    struct script request = {.count = SPILLED_FILES};
    for (uint32_t i = 0; i < request.count; i++)
        request.ops[i] = (struct op){.code = LAPSEFS_OP_PUT,
                                     .path = {1, {NAME_FILES + world->profile->files + i}},
                                     .length = i > 0 ? BLOCK_BYTES - 1 : PAYLOAD_BYTES,
                                     .pattern = random_next(&world->random)};
    const uint64_t spills = world->census->spills;
    const int rc = world_request(world, &request);
    REQUIRE(rc < 0 || world->census->spills > spills, "a large commit did not spill");
    return rc;
}

struct world *scenario_prepare(const struct profile *profile, uint64_t seed, struct census *census)
{
    struct world *world = world_create(profile, seed, census);
    world_mount(world);
    driver_run(world, 2 * profile->calls, false);
    audit_at_rest(world);
    driver_run(world, profile->calls, false);
    REQUIRE(scenario_spill(world) == 0, "a large commit failed");
    driver_run(world, profile->calls / 4, false);
    return scenario_restart(world, SIM_POWER_CUT_DROP_ALL);
}

static struct op_path path_of(uint32_t depth, uint32_t first, uint32_t second)
{
    return (struct op_path){depth, {first, second}};
}

/* Renames have made the tree deeper than a path goes, so directories are moved up to the root. */
static void remove_one(struct world *world, uint32_t *scratch_name)
{
    const struct model *model = world_model(world);
    const struct model_node *root = model->nodes[MODEL_ROOT];
    struct model_entry entry = root->entries[0];
    struct op op = {.path = path_of(1, entry.name, 0)};
    if (model->nodes[entry.node]->entry_count > 0) {
        entry = model->nodes[entry.node]->entries[0];
        op.path = path_of(2, op.path.names[0], entry.name);
    }
    const struct model_node *node = model->nodes[entry.node];
    op.code = S_ISDIR(node->mode) ? LAPSEFS_OP_RMDIR : LAPSEFS_OP_UNLINK;
    if (node->entry_count > 0) {
        op.code = LAPSEFS_OP_RENAME;
        op.target = path_of(1, *scratch_name += 2, 0);
    }
    const int rc = world_call(world, op);
    REQUIRE(rc == 0, "emptying the store gave %d", rc);
}

void scenario_empty(struct world *world)
{
    for (uint32_t name = SCRATCH_NAME; world_model(world)->nodes[MODEL_ROOT]->entry_count > 0;)
        remove_one(world, &name);
    audit_at_rest(world);
    const struct engine *engine = &world->fs.engine;
    const uint64_t used =
        engine->volume.blocks - engine->volume.first_block - engine->ckpt.space.free;
    REQUIRE(used <= EMPTY_BLOCKS_MAX, "an empty store uses %" PRIu64 " blocks", used);
}

static void plan_fault(struct world *world)
{
    struct random *random = &world->random;
    const uint64_t burst = 1 + random_below(random, 1 + random_below(random, 12));
    world->faulty = true;
    if (one_in(random, 2))
        heap_fail(1 + random_below(random, 20 * (uint64_t)world->profile->calls), burst);
    else
        sim_fail_calls(world->sim, 1 + random_below(random, world->profile->calls), burst, -EIO);
}

void scenario_run(const struct profile *profile, uint64_t seed, struct census *census)
{
    verdict_context("to see it again: soak %s %" PRIu64, profile->name, seed);
    const int64_t live = heap.live;
    struct world *world = world_create(profile, seed, census);
    struct saboteur saboteur = {.random = {~seed}, .cut_one_in = profile->cut_one_in};
    for (uint32_t life = 1;; life++) {
        const bool last = life == profile->lives;
        saboteur.world = world;
        sim_set_hook(world->sim, on_boundary, &saboteur);
        world_mount(world);
        if (profile->ails && !last) {
            if (one_in(&world->random, 2))
                verify_all(world);
            plan_fault(world);
        }
        driver_run(world, profile->calls, !last && !one_in(&world->random, 4));
        heap_fail(1, 0);
        if (last)
            break;
        world = scenario_restart(world, choose_crash(&world->random));
    }
    verify_all(world);
    audit_at_rest(world);
    const uint64_t writes = sim_counters(world->sim).writes;
    verify_all(world);
    driver_idle(world);
    REQUIRE(sim_counters(world->sim).writes == writes, "reading a clean store wrote to it");
    audit_device(world);
    scenario_empty(world);
    audit_device(world);
    world_destroy(world);
    REQUIRE(heap.live == live, "%" PRId64 " allocations were never freed", heap.live - live);
}
