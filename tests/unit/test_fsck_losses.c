/* fsck on damage that redundancy cannot make up for. */
#include "tests/unit/fsck_fixture.h"

#include "base/checksum.h"

#include <stdio.h>

/* The first block of a stripe that the log index lists. */
static uint64_t spill_block(struct sim *sim)
{
    const struct super super = fixture_super(sim);
    uint8_t block[BLOCK_BYTES];
    struct btree_page page;
    fixture_node(sim, &super.index, block, &page);
    for (uint32_t i = 0; i < page.count; i++) {
        if (page.entries[i].key.key.hi == INDEX_SPILLS)
            return page.entries[i].key.sub;
    }
    fail_msg("the fixture has no spill");
    return 0;
}

FIXTURE_TEST(test_a_lost_value_becomes_zeros_and_the_rest_of_its_file_stays)
{
    struct buffer before = {0};
    struct buffer after = {0};
    assert_int_equal(fixture_read(sim, "big", &before), 0);
    fixture_ruin(sim, fixture_value_block(sim, "big", 2));
    fixture_assert_mended(sim, FSCK_LOST_VALUE,
                          "/big: has lost 4096 bytes, the first at offset 8192");
    assert_int_equal(fixture_read(sim, "big", &after), 0);
    memset(before.bytes + 2 * (size_t)BLOCK_BYTES, 0, BLOCK_BYTES);
    assert_int_equal(after.size, before.size);
    assert_memory_equal(after.bytes, before.bytes, before.size);
    buffer_free(&before);
    buffer_free(&after);
}

FIXTURE_TEST(test_a_preen_mends_the_rest_and_leaves_a_lost_value_unreadable)
{
    struct buffer content = {0};
    fixture_ruin(sim, fixture_value_block(sim, "big", 2));
    fixture_ruin_node(sim, fixture_super(sim).index);
    assert_int_equal(fixture_fsck(sim, FSCK_PREEN)->result.left.total, 1);
    assert_int_equal(fixture_read(sim, "big", &content), -EIO);
    assert_true(fixture_holds(sim, "indexed", "indexed"));
    buffer_free(&content);
}

FIXTURE_TEST(test_every_file_of_a_lost_image_is_named_and_every_other_stays)
{
    fixture_ruin_image_of(sim, "docs/60");
    static struct verdict told;
    told = *fixture_fsck(sim, FSCK_CHECK);
    fixture_assert_mended(sim, FSCK_LOST_SEGMENT, "/docs/60: is lost");
    for (uint32_t i = 0; i < FIXTURE_DOCS; i++) {
        char line[32];
        char path[32];
        (void)snprintf(path, sizeof(path), "docs/%u", i);
        (void)snprintf(line, sizeof(line), "/docs/%u: ", i);
        assert_true(strstr(told.text, line) || fixture_holds(sim, path, path));
    }
    assert_true(fixture_holds(sim, "docs/0", "docs/0"));
}

FIXTURE_TEST(test_the_files_below_a_lost_root_go_to_lost_and_found)
{
    char path[64];
    (void)snprintf(path, sizeof(path), "lost+found/#%d", (int)fixture_inode(sim, "docs/100").ino);
    fixture_ruin_image_of(sim, ".");
    fixture_assert_mended(sim, FSCK_LOST_INODE, "/: its owner, mode and times are lost");
    assert_true(fixture_holds(sim, path, "docs/100"));
    assert_true(fixture_holds(sim, "spilled/7", "spilled/7"));
}

FIXTURE_TEST(test_a_segment_that_a_mount_has_marked_damaged_is_put_back_in_service)
{
    struct fs fs;
    fixture_ruin_image_of(sim, ".");
    fixture_open(&fs, sim);
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    fixture_close(&fs);
    assert_true(fixture_segment(sim, inode_key(INODE_ROOT)).damaged);
    fixture_assert_mended(sim, FSCK_LOST_SEGMENT, "a mount has found it damaged");
}

FIXTURE_TEST(test_a_lost_table_leaves_what_the_log_holds)
{
    fixture_ruin_node(sim, fixture_super(sim).table);
    fixture_assert_mended(sim, FSCK_LOST_SEGMENT, "the segment table has no entry for it");
    assert_true(fixture_holds(sim, "tail3", "tail3"));
}

FIXTURE_TEST(test_a_lost_superblock_costs_what_has_been_overwritten_since)
{
    fixture_ruin_super(sim);
    fixture_assert_mended(sim, FSCK_LOST_SEGMENT, "is lost; the store is checked");
    assert_true(fixture_holds(sim, "tail3", "tail3"));
}

/* A store whose table has several leaves, under the root in *page. */
static struct sim *new_wide(struct super *super, uint8_t *block, struct btree_page *page)
{
    struct sim *sim = fixture_new(16 * (uint64_t)FIXTURE_BLOCKS);
    struct fs fs;
    fixture_open(&fs, sim);
    assert_int_equal(fixture_write(&fs, "wide", 1), 0);
    for (uint64_t i = 0; i < 100; i++)
        assert_int_equal(fixture_reserve(&fs, "wide", i * MIB, MIB / BLOCK_BYTES), 0);
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    fixture_close(&fs);
    *super = fixture_super(sim);
    fixture_node(sim, &super->table, block, page);
    assert_int_equal(page->level, 1);
    return sim;
}

TEST(test_a_lost_leaf_of_the_table_costs_only_its_own_segments)
{
    struct super super;
    uint8_t block[BLOCK_BYTES];
    struct btree_page page;
    struct btree_ref leaf;
    struct sim *sim = new_wide(&super, block, &page);
    struct decoder in = decoder_make(page.entries[page.count - 1].value, BTREE_REF_BYTES);
    btree_ref_decode(&in, &leaf);
    fixture_ruin_node(sim, leaf);
    fixture_assert_mended(sim, FSCK_LOST_SEGMENT, "/wide: may have lost data");
    assert_true(fixture_holds(sim, "big", "big"));
    fixture_free(sim);
}

TEST(test_a_table_with_a_wrong_bound_is_rebuilt)
{
    struct super super;
    uint8_t block[BLOCK_BYTES];
    struct btree_page page;
    struct sim *sim = new_wide(&super, block, &page);
    const uint64_t blocks = fixture_inode(sim, "wide").blocks;
    page.entries[0].key.key = key_before(page.entries[0].key.key);
    fixture_put_node(sim, &super.table, &page);
    fixture_put_super(sim, &super);
    fixture_assert_mended(sim, FSCK_TABLE, "outside its bounds");
    assert_int_equal(fixture_inode(sim, "wide").blocks, blocks);
    fixture_free(sim);
}

FIXTURE_TEST(test_a_lost_spill_names_the_files_of_its_segments)
{
    const uint64_t block = spill_block(sim);
    fixture_ruin(sim, block);
    fixture_ruin(sim, block + 1);
    fixture_assert_mended(sim, FSCK_LOST_SEGMENT, "/: may have lost names");
}

FIXTURE_TEST(test_lost_blocks_of_the_indexed_log_cost_only_the_segments_that_needed_them)
{
    fixture_ruin_log_at(sim, "indexed");
    assert_null(strstr(fixture_fsck(sim, FSCK_CHECK)->text, "/docs/60"));
    fixture_assert_mended(sim, FSCK_LOST_SEGMENT, "the log has lost some of its records");
    assert_true(fixture_holds(sim, "tail3", "tail3"));
}

FIXTURE_TEST(test_without_the_index_a_lost_block_of_the_log_puts_every_file_at_risk)
{
    fixture_ruin_log_at(sim, "indexed");
    fixture_ruin_node(sim, fixture_super(sim).index);
    fixture_assert_mended(sim, FSCK_LOST_SEGMENT, "/docs/60: may have lost");
}

FIXTURE_TEST(test_a_torn_last_group_is_no_problem)
{
    fixture_ruin_log_at(sim, "tail3");
    fixture_assert_clean(sim);
}

FIXTURE_TEST(test_a_damaged_tail_is_cut_and_the_groups_beyond_it_never_return)
{
    const uint64_t end = fixture_super(sim).log_indexed;
    fixture_ruin_log_at(sim, "tail1");
    fixture_assert_mended(sim, FSCK_LOST_COMMITS, "/tail2: was made by a commit that is lost");
    assert_true(fixture_super(sim).log_start > end + SUPER_LOG_BLOCKS_MIN);
    assert_true(fixture_holds(sim, "tail0", "tail0"));
    assert_int_equal(fixture_inode(sim, "tail1").ino, 0);
    assert_int_equal(fixture_inode(sim, "tail2").ino, 0);
}

FIXTURE_TEST(test_a_tail_that_cannot_be_read_is_cut)
{
    const uint64_t block = fixture_log_block(sim, "tail3");
    sim_set_health(sim, block, SIM_BLOCK_UNREADABLE);
    sim_set_health(sim, block + 1, SIM_BLOCK_UNREADABLE);
    fixture_assert_mended(sim, FSCK_LOST_COMMITS, "the log is unreadable");
    assert_true(fixture_holds(sim, "tail2", "tail2"));
}

FIXTURE_TEST(test_a_salvage_makes_a_sound_store_of_any_scatter_of_damage)
{
    const uint64_t written = fixture_value_block(sim, "tail3", 15) - SUPER_LOG_FIRST_BLOCK;
    uint32_t losses = 0;
    for (uint64_t seed = 0; seed < 100; seed++) {
        struct sim *copy = sim_clone(sim, SIM_POWER_CUT_KEEP_ALL, seed);
        for (uint64_t i = 0; i < 2 * (seed % 25 + 1); i++) {
            const uint64_t burst = i / 2;
            fixture_ruin(copy, SUPER_LOG_FIRST_BLOCK + checksum(&burst, 8, seed) % written + i % 2);
        }
        const struct fsck_result result = fixture_fsck(copy, FSCK_SALVAGE)->result;
        losses += result.found.lossy > 0;
        fixture_assert_clean(copy);
        fixture_assert_usable(copy);
        fixture_free(copy);
    }
    assert_true(losses > 50);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_lost_value_becomes_zeros_and_the_rest_of_its_file_stays),
        cmocka_unit_test(test_a_preen_mends_the_rest_and_leaves_a_lost_value_unreadable),
        cmocka_unit_test(test_every_file_of_a_lost_image_is_named_and_every_other_stays),
        cmocka_unit_test(test_the_files_below_a_lost_root_go_to_lost_and_found),
        cmocka_unit_test(test_a_segment_that_a_mount_has_marked_damaged_is_put_back_in_service),
        cmocka_unit_test(test_a_lost_table_leaves_what_the_log_holds),
        cmocka_unit_test(test_a_lost_superblock_costs_what_has_been_overwritten_since),
        cmocka_unit_test(test_a_lost_leaf_of_the_table_costs_only_its_own_segments),
        cmocka_unit_test(test_a_table_with_a_wrong_bound_is_rebuilt),
        cmocka_unit_test(test_a_lost_spill_names_the_files_of_its_segments),
        cmocka_unit_test(
            test_lost_blocks_of_the_indexed_log_cost_only_the_segments_that_needed_them),
        cmocka_unit_test(test_without_the_index_a_lost_block_of_the_log_puts_every_file_at_risk),
        cmocka_unit_test(test_a_torn_last_group_is_no_problem),
        cmocka_unit_test(test_a_damaged_tail_is_cut_and_the_groups_beyond_it_never_return),
        cmocka_unit_test(test_a_tail_that_cannot_be_read_is_cut),
        cmocka_unit_test(test_a_salvage_makes_a_sound_store_of_any_scatter_of_damage),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
