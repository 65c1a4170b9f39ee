/* Failing the Nth device call, and the Nth allocation, for every N of a run that recovers a store,
 * serves clients and checkpoints. The driver watches that a failed store stops for good. */
#include "tests/sim/audit.h"
#include "tests/sim/driver.h"
#include "tests/sim/heap.h"
#include "tests/sim/scenario.h"
#include "tests/sim/verify.h"
#include "tests/unit/testing.h"
#include "txn/check.h"

static const struct profile cramped = {.name = "cramped",
                                       .blocks = 4096,
                                       .log_blocks = 256,
                                       .memory_bytes = 256 * KIB,
                                       .clients = 3,
                                       .calls = 30,
                                       .files = 4,
                                       .write_blocks = 20,
                                       .reserve_blocks = 80};

struct fault {
    bool in_memory;
    uint64_t burst;  /* of calls that fail in a row */
    uint64_t stride; /* from one place to the next */
};

/* Returns whether the run got as far as the fault. */
static bool run_with_fault(struct world *start, struct fault fault, uint64_t nth)
{
    const int64_t live = heap.live;
    struct world *world = world_crash(start, SIM_POWER_CUT, start->random.state);
    const uint64_t allocations = heap.calls;
    struct error error = {""};
    world->faulty = true;
    heap_fail(nth, fault.in_memory ? fault.burst : 0);
    sim_fail_calls(world->sim, nth, fault.in_memory ? 0 : fault.burst, -EIO);
    if (world_try_mount(world, &error) == 0) {
        driver_run(world, world->profile->calls, false);
        (void)scenario_spill(world);
        const int rc = fs_wait_checkpoint(&world->fs);
        REQUIRE(rc == 0 || world->fs.engine.volume.failure, "a checkpoint gave %d", rc);
    }
    REQUIRE(world->mounted || error.text[0] != '\0', "a mount failed without saying why");
    const uint64_t calls =
        fault.in_memory ? heap.calls - allocations : sim_counters(world->sim).calls;
    heap_fail(1, 0);
    sim_fail_calls(world->sim, 1, 0, 0);

    if (world->mounted) { /* once the fault has passed, all can be read again */
        driver_idle(world);
        world->fs.engine.volume.now_ns += VOLUME_RETRY_NS;
        verify_all(world);
        engine_check(&world->fs.engine, true);
    }
    world = scenario_restart(world, nth / fault.stride % 2 ? SIM_POWER_CUT : SIM_PROCESS_KILL);
    audit_device(world);
    world_mount(world);
    verify_all(world);
    world_destroy(world);
    REQUIRE(heap.live == live, "%" PRId64 " allocations were never freed", heap.live - live);
    return calls >= nth;
}

static struct census fail_each(const struct profile *profile, uint64_t seed, struct fault fault)
{
    struct census census = {0};
    verdict_context("preparing profile %s with seed %" PRIu64, profile->name, seed);
    struct world *start = scenario_prepare(profile, seed, &census);
    census = (struct census){0};
    uint64_t nth = 0;
    do
        verdict_context("profile %s, seed %" PRIu64 ": failing from number %" PRIu64, profile->name,
                        seed, nth += fault.stride);
    while (run_with_fault(start, fault, nth));
    world_destroy(start);
    print_message("%" PRIu64 " places, %" PRIu64 " of which stop the store\n",
                  nth / fault.stride - 1, census.failed_stores);
    return census;
}

static void fail_each_device_call(uint64_t burst)
{
    for (uint64_t seed = 1; seed <= 2; seed++)
        assert_true(
            fail_each(profile_named("short"), seed, (struct fault){false, burst, 1}).failed_stores >
            0);
    assert_true(fail_each(&cramped, 1, (struct fault){false, burst, testing_slowdown()}).evictions >
                0);
}

TEST(test_no_single_failed_device_call_loses_or_falsifies_anything)
{
    fail_each_device_call(1);
}

TEST(test_no_burst_of_failed_device_calls_loses_or_falsifies_anything)
{
    fail_each_device_call(7);
}

TEST(test_a_device_may_die_at_any_call)
{
    fail_each_device_call(UINT64_MAX);
}

TEST(test_no_failed_allocation_crashes_leaks_or_falsifies_anything)
{
    assert_true(fail_each(profile_named("short"), 1, (struct fault){true, 1, 1}).commits > 0);
    assert_true(fail_each(&cramped, 1, (struct fault){true, 1, testing_slowdown()}).evictions > 0);
}

TEST(test_no_burst_of_failed_allocations_crashes_leaks_or_falsifies_anything)
{
    assert_true(
        fail_each(profile_named("short"), 2, (struct fault){true, 30, testing_slowdown()}).commits >
        0);
}

TEST(test_after_a_failed_log_write_the_store_is_read_only_and_says_why)
{
    const struct op put = {
        .code = LAPSEFS_OP_PUT, .path = {1, {NAME_FILES}}, .length = 9, .pattern = 1};
    struct world *world = world_create(profile_named("short"), 1, &(struct census){0});
    world_mount(world);
    assert_int_equal(world_call(world, put), 0);
    sim_fail_calls(world->sim, 1, 1, -ENOSPC);
    assert_int_equal(rig_sync(&world->fs), -EIO);
    assert_non_null(strstr(world->report, "writing the log failed: No space left on device"));
    assert_non_null(strstr(world->report, "read-only"));
    assert_int_equal(rig_sync(&world->fs), -EIO);
    assert_int_equal(world_call(world, put), -EROFS);
    verify_all(world);
    world_destroy(world);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_after_a_failed_log_write_the_store_is_read_only_and_says_why),
        cmocka_unit_test(test_no_single_failed_device_call_loses_or_falsifies_anything),
        cmocka_unit_test(test_no_burst_of_failed_device_calls_loses_or_falsifies_anything),
        cmocka_unit_test(test_a_device_may_die_at_any_call),
        cmocka_unit_test(test_no_failed_allocation_crashes_leaks_or_falsifies_anything),
        cmocka_unit_test(test_no_burst_of_failed_allocations_crashes_leaks_or_falsifies_anything),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
