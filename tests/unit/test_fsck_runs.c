/* Whole runs of fsck: cut off, on a failing or full device, on a member of a cluster, refused. */
#include "tests/unit/fsck_fixture.h"

#include <stdio.h>

struct interruption {
    enum fsck_mode mode;
    uint64_t digest; /* after a repair that is left to finish */
    uint64_t states;
};

static void finish_repair(struct sim *sim, const struct interruption *interruption)
{
    struct fsck_result result;
    struct error error;
    if (fsck_run(sim_dev(sim), &(struct fsck_options){.mode = interruption->mode}, &result,
                 &error) < 0)
        fail_msg("%s", error.text);
    assert_int_equal(result.left.total, 0);
    assert_int_equal(fixture_digest(sim), interruption->digest);
    fixture_free(sim);
}

static void cut_power(struct sim *sim, void *context)
{
    struct interruption *interruption = context;
    const uint64_t nth = interruption->states++;
    finish_repair(sim_clone(sim, SIM_POWER_CUT, nth), interruption);
    finish_repair(sim_clone(sim, nth % 2 ? SIM_PROCESS_KILL : SIM_POWER_CUT_DROP_ALL, nth),
                  interruption);
}

static struct interruption rehearse(struct sim *sim, enum fsck_mode mode)
{
    struct sim *copy = sim_clone(sim, SIM_POWER_CUT_KEEP_ALL, 1);
    assert_true(fixture_fsck(copy, mode)->result.found.total > 0);
    const struct interruption interruption = {mode, fixture_digest(copy), 0};
    fixture_free(copy);
    return interruption;
}

static void assert_survives_every_cut(struct sim *sim, enum fsck_mode mode)
{
    struct interruption interruption = rehearse(sim, mode);
    sim_set_hook(sim, cut_power, &interruption);
    fixture_fsck(sim, mode);
    sim_set_hook(sim, NULL, NULL);
    assert_true(interruption.states > 10);
}

static void plant_harmless_faults(struct sim *sim)
{
    struct inode inode = fixture_inode(sim, "a");
    inode.links++;
    fixture_save(sim, &inode);
    const struct super super = fixture_super(sim);
    fixture_ruin(sim, fixture_log_block(sim, "tail1"));
    fixture_ruin(sim, super.table.blocks[1]);
    fixture_ruin(sim, super.generation % 2);
    fixture_ruin_node(sim, super.index);
    fixture_ruin_node(sim, super.space);
}

FIXTURE_TEST(test_a_preen_survives_a_power_cut_at_every_write)
{
    const uint64_t digest = fixture_digest(sim);
    plant_harmless_faults(sim);
    assert_survives_every_cut(sim, FSCK_PREEN);
    assert_int_equal(fixture_digest(sim), digest);
}

FIXTURE_TEST(test_a_salvage_survives_a_power_cut_at_every_write)
{
    fixture_ruin(sim, fixture_value_block(sim, "tail3", 2));
    fixture_ruin_image_of(sim, ".");
    assert_survives_every_cut(sim, FSCK_SALVAGE);
}

FIXTURE_TEST(test_cutting_the_log_survives_a_power_cut_at_every_write)
{
    fixture_ruin(sim, fixture_value_block(sim, "big", 2));
    fixture_ruin_log_at(sim, "tail1");
    assert_survives_every_cut(sim, FSCK_SALVAGE);
}

static void assert_flushed_first(struct sim *sim, void *context)
{
    const struct sim_counters *before = context;
    assert_true(sim_counters(sim).flushes > before->flushes);
}

FIXTURE_TEST(test_a_repair_flushes_the_device_before_it_writes_to_free_blocks)
{
    struct super super = fixture_super(sim);
    super.segments++;
    fixture_put_super(sim, &super);
    struct sim_counters before = sim_counters(sim);
    sim_set_hook(sim, assert_flushed_first, &before);
    assert_int_equal(fixture_fsck(sim, FSCK_PREEN)->result.found.total, 1);
    sim_set_hook(sim, NULL, NULL);
    fixture_assert_clean(sim);
}

FIXTURE_TEST(test_a_device_that_dies_at_any_call_of_a_preen_loses_nothing)
{
    plant_harmless_faults(sim);
    const struct interruption interruption = rehearse(sim, FSCK_PREEN);
    for (uint64_t nth = 1, failures = 1; failures > 0; nth++) {
        struct sim *copy = sim_clone(sim, SIM_POWER_CUT_KEEP_ALL, nth);
        struct fsck_result result;
        struct error error;
        sim_fail_calls(copy, nth, UINT64_MAX, -EIO);
        const int rc =
            fsck_run(sim_dev(copy), &(struct fsck_options){.mode = FSCK_PREEN}, &result, &error);
        failures = sim_counters(copy).failures;
        if (failures == 0)
            assert_true(nth > 1 && rc == 0 && result.left.total == 0);
        finish_repair(sim_clone(copy, SIM_POWER_CUT, nth), &interruption);
        fixture_free(copy);
    }
}

FIXTURE_TEST(test_the_log_of_a_full_store_can_be_cut)
{
    struct fs fs;
    char path[16];
    uint32_t files = 0;
    fixture_open(&fs, sim);
    do
        (void)snprintf(path, sizeof(path), "f%u", files++);
    while (fixture_write(&fs, path, 14 * (uint64_t)BLOCK_BYTES) == 0);
    fixture_close(&fs);
    /* A change to every segment, so that their new images cannot all fit at once. */
    for (uint32_t i = 0; i + 1 < files; i++) {
        (void)snprintf(path, sizeof(path), "f%u", i);
        struct inode inode = fixture_inode(sim, path);
        inode.uid = 5;
        fixture_save(sim, &inode);
    }
    struct inode inode = fixture_inode(sim, "tagged");
    memcpy(&inode.atime.tv_sec, "the-cut!", 8);
    fixture_save(sim, &inode);
    inode.uid = 6;
    fixture_save(sim, &inode);
    const uint64_t generation = fixture_super(sim).generation;
    fixture_ruin_log_at(sim, "the-cut!");

    assert_int_equal(fixture_fsck(sim, FSCK_SALVAGE)->result.found.of[FSCK_LOST_COMMITS], 1);
    fixture_assert_clean(sim);
    assert_true(fixture_super(sim).generation > generation + 2);
    assert_int_equal(fixture_inode(sim, path).uid, 5);
    assert_true(fixture_holds(sim, path, path));
}

static void make_member(struct sim *sim, uint8_t meta)
{
    struct super super = fixture_super(sim);
    super.ro_compat |= SUPER_RO_COMPAT_CLUSTER;
    super.raft_meta[0] = meta;
    super.raft_meta_length = 1;
    fixture_put_super(sim, &super);
}

FIXTURE_TEST(test_a_member_gets_new_trees_and_keeps_its_tail_unindexed)
{
    const uint64_t digest = fixture_digest(sim);
    const struct super before = fixture_super(sim);
    make_member(sim, 0);
    fixture_ruin_node(sim, before.index);
    fixture_ruin_node(sim, before.space);
    assert_int_equal(fixture_fsck(sim, FSCK_PREEN)->result.left.total, 0);
    assert_int_equal(fixture_super(sim).log_indexed, before.log_indexed);
    assert_int_equal(fixture_super(sim).totals.seq, before.totals.seq);
    assert_int_equal(fixture_digest(sim), digest);
}

FIXTURE_TEST(test_no_item_of_a_member_is_changed)
{
    struct inode inode = fixture_inode(sim, "a");
    inode.links++;
    fixture_save(sim, &inode);
    fixture_ruin(sim, fixture_value_block(sim, "big", 2));
    make_member(sim, 0);
    const uint64_t writes = sim_counters(sim).writes;
    const struct fsck_result *result = &fixture_fsck(sim, FSCK_SALVAGE)->result;
    assert_true(result->member);
    assert_int_equal(result->left.total, 2);
    assert_int_equal(sim_counters(sim).writes, writes);
}

FIXTURE_TEST(test_a_partial_copy_has_its_checksums_checked_and_not_its_names)
{
    const uint64_t value = fixture_value_block(sim, "big", 2);
    fixture_apply(sim, &(struct record){.type = RECORD_DELETE, .key = inode_key(INODE_ROOT)});
    make_member(sim, RECORD_RAFT_PARTIAL);
    fixture_assert_clean(sim);
    fixture_ruin(sim, value);
    const struct fsck_result *result = &fixture_fsck(sim, FSCK_CHECK)->result;
    assert_true(result->partial);
    assert_int_equal(result->found.of[FSCK_LOST_VALUE], 1);
}

static void assert_refused(struct sim *sim, int code, const char *words)
{
    const uint64_t writes = sim_counters(sim).writes;
    struct fsck_result result;
    struct error error;
    assert_int_equal(
        fsck_run(sim_dev(sim), &(struct fsck_options){.mode = FSCK_SALVAGE}, &result, &error),
        code);
    assert_non_null(strstr(error.text, words));
    assert_int_equal(sim_counters(sim).writes, writes);
}

FIXTURE_TEST(test_truncated_newer_and_foreign_devices_are_refused_untouched)
{
    const struct super sound = fixture_super(sim);
    struct super super = sound;
    super.blocks++;
    fixture_put_super(sim, &super);
    assert_refused(sim, -ENXIO, "truncated");

    super = sound;
    super.version++;
    fixture_put_super(sim, &super);
    assert_refused(sim, -EPROTONOSUPPORT, "newer lapsefs");

    super = sound;
    super.ro_compat = UINT32_C(1) << 31;
    fixture_put_super(sim, &super);
    assert_refused(sim, -EROFS, "can only read");
    fixture_assert_clean(sim);

    for (uint64_t block = 0; block < SUPER_LOG_FIRST_BLOCK; block++)
        fixture_ruin(sim, block);
    assert_refused(sim, -ENODATA, "not a lapsefs store");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_preen_survives_a_power_cut_at_every_write),
        cmocka_unit_test(test_a_salvage_survives_a_power_cut_at_every_write),
        cmocka_unit_test(test_cutting_the_log_survives_a_power_cut_at_every_write),
        cmocka_unit_test(test_a_repair_flushes_the_device_before_it_writes_to_free_blocks),
        cmocka_unit_test(test_a_device_that_dies_at_any_call_of_a_preen_loses_nothing),
        cmocka_unit_test(test_the_log_of_a_full_store_can_be_cut),
        cmocka_unit_test(test_a_member_gets_new_trees_and_keeps_its_tail_unindexed),
        cmocka_unit_test(test_no_item_of_a_member_is_changed),
        cmocka_unit_test(test_a_partial_copy_has_its_checksums_checked_and_not_its_names),
        cmocka_unit_test(test_truncated_newer_and_foreign_devices_are_refused_untouched),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
