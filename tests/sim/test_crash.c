/* Crashes, under each profile. Each test also shows that its runs reached what its name claims. */
#include "tests/sim/scenario.h"
#include "tests/unit/testing.h"

static struct census run_seeds(const char *profile, uint64_t seeds)
{
    struct census census = {0};
    for (uint64_t seed = 1; seed <= seeds; seed++)
        scenario_run(profile_named(profile), seed, &census);
    print_message("%" PRIu64 " crash states, %" PRIu64 " calls\n", census.crashes, census.calls);
    return census;
}

TEST(test_a_crash_at_every_write_boundary_keeps_every_acknowledged_commit)
{
    const struct census census = run_seeds("short", 16);
    assert_true(census.crashes > 1500 && census.crashes_in_recovery > 100);
}

TEST(test_commits_too_large_for_the_ring_are_whole_or_absent)
{
    assert_true(run_seeds("spill", 4).spills > 4);
}

TEST(test_contending_transactions_are_serializable_as_the_log_wraps)
{
    const struct census census = run_seeds("contended", 6);
    assert_true(census.conflicts > 100 && census.deadlocks > 0 && census.log_laps > 10);
}

TEST(test_a_lone_client_never_waits_for_ever)
{
    assert_true(run_seeds("alone", 3).rounds > 20);
}

TEST(test_a_store_larger_than_memory_survives_crashes_and_grows)
{
    const struct census census = run_seeds("evict", 1);
    assert_true(census.evictions > 100 && census.growths > 0);
}

TEST(test_trees_of_several_levels_survive_crashes)
{
    const struct census census = run_seeds("wide", 1);
    assert_true(census.table_levels > 1 && census.space_levels > 1);
}

TEST(test_a_full_store_survives_crashes)
{
    assert_true(run_seeds("full", 2).refusals_for_space > 20);
}

TEST(test_a_store_carries_on_after_faults_and_crashes)
{
    assert_true(run_seeds("ailing", 3).failed_stores > 3);
}

TEST(test_a_seed_replays_its_run)
{
    const struct census first = run_seeds("short", 1);
    const struct census second = run_seeds("short", 1);
    assert_memory_equal(&first, &second, sizeof(first));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_crash_at_every_write_boundary_keeps_every_acknowledged_commit),
        cmocka_unit_test(test_commits_too_large_for_the_ring_are_whole_or_absent),
        cmocka_unit_test(test_contending_transactions_are_serializable_as_the_log_wraps),
        cmocka_unit_test(test_a_lone_client_never_waits_for_ever),
        cmocka_unit_test(test_a_store_larger_than_memory_survives_crashes_and_grows),
        cmocka_unit_test(test_trees_of_several_levels_survive_crashes),
        cmocka_unit_test(test_a_full_store_survives_crashes),
        cmocka_unit_test(test_a_store_carries_on_after_faults_and_crashes),
        cmocka_unit_test(test_a_seed_replays_its_run),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
