/* A test runs seeds until they have reached what its name claims. The checks are in the trial. */
#include "tests/cluster/trial.h"
#include "tests/unit/testing.h"

enum {
    SEEDS_MAX = 200
};

static void run(const char *shape, uint64_t trials, bool (*reached)(const struct coverage *seen))
{
    struct coverage seen = {0};
    while (seen.trials < trials / testing_slowdown() || !reached(&seen)) {
        assert_in_range(seen.trials, 0, SEEDS_MAX);
        trial_run(shape_named(shape), seen.trials + 1, &seen);
    }
}

static bool has_failed_over(const struct coverage *seen)
{
    return seen->reigns > 2 * seen->trials && seen->acknowledged > 0 && seen->in_doubt > 0 &&
           seen->rolled_back > 0 && seen->replica_reads > 0;
}

static bool has_changed_members(const struct coverage *seen)
{
    return has_failed_over(seen) && seen->wipes > 0 && seen->orders > 0;
}

static bool has_outlived_a_primary(const struct coverage *seen)
{
    return seen->confirmed > 0 && seen->unconfirmed > 0 && seen->numbers_lost > 0 &&
           seen->leaderless_reads > 0;
}

static bool has_fetched(const struct coverage *seen)
{
    return seen->fetches > 0 && seen->crashes_in_fetch > 0 && seen->partial_reads > 0 &&
           seen->log_laps > 0;
}

static bool has_spilled(const struct coverage *seen)
{
    return seen->spills > 0 && seen->rolled_back > 0;
}

static bool has_filled(const struct coverage *seen)
{
    return seen->refusals_for_space > 0 && seen->fetches > 0;
}

static bool has_repaired(const struct coverage *seen)
{
    return seen->repairs > 0;
}

static bool has_upgraded(const struct coverage *seen)
{
    return seen->upgrades > 2 && seen->upgrades_refused > 0 && seen->wipes > 0;
}

TEST(test_three_members_lose_no_acknowledged_commit_through_crashes_and_changes_of_members)
{
    run("three", 24, has_changed_members);
}

TEST(test_five_members_lose_no_acknowledged_commit_through_crashes_and_changes_of_members)
{
    run("five", 12, has_changed_members);
}

TEST(test_a_primary_that_is_cut_off_acknowledges_nothing_and_rolls_its_commits_back)
{
    run("network", 12, has_failed_over);
}

TEST(test_a_deposed_primary_confirms_no_read_and_its_numbers_go_to_no_other_commit)
{
    run("three", 1, has_outlived_a_primary);
}

TEST(test_a_member_that_fetches_serves_whole_commits_and_survives_crashes)
{
    run("fetch", 12, has_fetched);
    run("fetch-five", 8, has_fetched);
}

TEST(test_spilled_commits_are_replicated_and_rolled_back_complete)
{
    run("spill", 4, has_spilled);
}

TEST(test_commits_larger_than_a_message_get_through)
{
    run("large", 2, has_fetched);
}

TEST(test_members_keep_up_and_fetch_on_full_devices)
{
    run("full", 8, has_filled);
}

TEST(test_damaged_segments_and_values_are_repaired_from_another_member)
{
    run("damage", 6, has_repaired);
    run("everything", 4, has_repaired);
}

TEST(test_no_member_holds_a_newer_format_than_its_superblock_says)
{
    run("upgrade", 8, has_upgraded);
}

TEST(test_a_seed_gives_the_same_messages_at_the_same_times)
{
    struct coverage runs[3] = {{0}};
    for (uint64_t i = 0; i < 3; i++)
        trial_run(shape_named("everything"), 1 + i / 2, &runs[i]);
    assert_memory_equal(&runs[0], &runs[1], sizeof(runs[0]));
    assert_true(runs[0].digest != runs[2].digest);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(
            test_three_members_lose_no_acknowledged_commit_through_crashes_and_changes_of_members),
        cmocka_unit_test(
            test_five_members_lose_no_acknowledged_commit_through_crashes_and_changes_of_members),
        cmocka_unit_test(
            test_a_primary_that_is_cut_off_acknowledges_nothing_and_rolls_its_commits_back),
        cmocka_unit_test(
            test_a_deposed_primary_confirms_no_read_and_its_numbers_go_to_no_other_commit),
        cmocka_unit_test(test_a_member_that_fetches_serves_whole_commits_and_survives_crashes),
        cmocka_unit_test(test_spilled_commits_are_replicated_and_rolled_back_complete),
        cmocka_unit_test(test_commits_larger_than_a_message_get_through),
        cmocka_unit_test(test_members_keep_up_and_fetch_on_full_devices),
        cmocka_unit_test(test_damaged_segments_and_values_are_repaired_from_another_member),
        cmocka_unit_test(test_no_member_holds_a_newer_format_than_its_superblock_says),
        cmocka_unit_test(test_a_seed_gives_the_same_messages_at_the_same_times),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
