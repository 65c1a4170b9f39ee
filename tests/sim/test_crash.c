/* Crashes, under each profile. A test runs seeds until they have reached what its name claims. */
#include "tests/sim/scenario.h"
#include "tests/unit/testing.h"

enum {
    SEEDS_MAX = 60
};

#define RUN_UNTIL(profile, reached)                                                    \
    do {                                                                               \
        struct census census = {0};                                                    \
        for (uint64_t seed = 1; !(reached); seed++) {                                  \
            assert_in_range(seed, 1, SEEDS_MAX);                                       \
            scenario_run(profile_named(profile), seed, &census);                       \
        }                                                                              \
        print_message("%" PRIu64 " crash states, %" PRIu64 " calls\n", census.crashes, \
                      census.calls);                                                   \
    } while (0)

TEST(test_a_crash_at_every_write_boundary_keeps_every_acknowledged_commit)
{
    RUN_UNTIL("short", census.crashes > 2000 / testing_slowdown() &&
                           census.crashes_in_recovery > 50 && census.crashes_without_parity > 50);
}

TEST(test_blocks_are_not_reused_while_a_crash_could_need_them)
{
    RUN_UNTIL("churn", seed > 8 / testing_slowdown() && census.scrubs > 0);
}

TEST(test_commits_too_large_for_the_ring_are_whole_or_absent)
{
    RUN_UNTIL("spill", census.spills > 10 / testing_slowdown());
}

TEST(test_contending_transactions_are_serializable_as_the_log_wraps)
{
    RUN_UNTIL("contended", census.conflicts > 300 / testing_slowdown() && census.deadlocks > 0 &&
                               census.log_laps > 4);
}

TEST(test_a_lone_client_never_waits_for_ever)
{
    RUN_UNTIL("alone", census.checkpoints > 80);
}

TEST(test_a_store_larger_than_memory_survives_crashes_and_grows)
{
    RUN_UNTIL("evict", census.evictions > 500 && census.growths > 0);
}

TEST(test_an_upgrade_is_durable_before_its_features_are_used_and_spares_a_checkpoint)
{
    RUN_UNTIL("upgrade", census.upgrades_in_checkpoint > 10 / testing_slowdown() &&
                             census.crashes_without_parity > 0);
}

TEST(test_trees_of_several_levels_survive_crashes)
{
    RUN_UNTIL("wide", census.table_levels > 1 && census.space_levels > 1 && census.crashes > 0);
}

TEST(test_a_full_store_survives_crashes)
{
    RUN_UNTIL("full", census.refusals_for_space > 100);
}

TEST(test_a_store_carries_on_after_faults_and_crashes)
{
    RUN_UNTIL("ailing", census.failed_stores > 8);
}

TEST(test_a_seed_replays_its_run)
{
    struct census twice[2] = {{0}, {0}};
    scenario_run(profile_named("short"), 1, &twice[0]);
    scenario_run(profile_named("short"), 1, &twice[1]);
    assert_memory_equal(&twice[0], &twice[1], sizeof(twice[0]));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_crash_at_every_write_boundary_keeps_every_acknowledged_commit),
        cmocka_unit_test(test_blocks_are_not_reused_while_a_crash_could_need_them),
        cmocka_unit_test(test_commits_too_large_for_the_ring_are_whole_or_absent),
        cmocka_unit_test(test_contending_transactions_are_serializable_as_the_log_wraps),
        cmocka_unit_test(test_a_lone_client_never_waits_for_ever),
        cmocka_unit_test(test_a_store_larger_than_memory_survives_crashes_and_grows),
        cmocka_unit_test(
            test_an_upgrade_is_durable_before_its_features_are_used_and_spares_a_checkpoint),
        cmocka_unit_test(test_trees_of_several_levels_survive_crashes),
        cmocka_unit_test(test_a_full_store_survives_crashes),
        cmocka_unit_test(test_a_store_carries_on_after_faults_and_crashes),
        cmocka_unit_test(test_a_seed_replays_its_run),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
