/* fsck on damaged blocks and on wrong bookkeeping. */
#include "tests/unit/fsck_fixture.h"

static void assert_mended_whole(struct sim *sim, uint64_t digest, enum fsck_kind kind,
                                const char *words)
{
    fixture_assert_mended(sim, kind, words);
    assert_int_equal(fixture_digest(sim), digest);
}

FIXTURE_TEST(test_a_sound_store_is_clean_and_no_mode_writes_to_it)
{
    const uint64_t writes = sim_counters(sim).writes;
    const struct verdict *verdict = fixture_fsck(sim, FSCK_SALVAGE);
    assert_string_equal(verdict->text, "");
    assert_int_equal(verdict->result.found.total, 0);
    assert_in_range(verdict->result.objects, FIXTURE_DOCS, 2 * FIXTURE_DOCS);
    assert_int_equal(sim_counters(sim).writes, writes);
}

FIXTURE_TEST(test_any_one_bad_block_is_unused_or_restored_or_one_block_of_a_named_file)
{
    const uint64_t digest = fixture_digest(sim);
    const uint64_t used = fixture_fsck(sim, FSCK_CHECK)->result.blocks_used;
    const uint64_t first_data = SUPER_LOG_FIRST_BLOCK + SUPER_LOG_BLOCKS_MIN;
    uint64_t found_in_data = 0;
    for (uint64_t block = 0; block < FIXTURE_BLOCKS; block++) {
        uint8_t before[BLOCK_BYTES];
        sim_peek(sim, block, before);
        if (before[0] == 0 && memcmp(before, before + 1, BLOCK_BYTES - 1) == 0)
            continue;
        struct sim *copy = sim_clone(sim, SIM_POWER_CUT_KEEP_ALL, block);
        if (block % 2)
            fixture_ruin(copy, block);
        else
            sim_set_health(copy, block, SIM_BLOCK_UNREADABLE);
        const struct verdict *verdict = fixture_fsck(copy, FSCK_PREEN);
        const struct fsck_result *result = &verdict->result;
        assert_in_range(result->found.total, 0, 1);
        assert_int_equal(result->left.total, result->found.of[FSCK_LOST_VALUE]);
        found_in_data += block >= first_data && result->found.total > 0;
        if (result->left.total > 0)
            assert_true(verdict->text[0] == '/' && strstr(verdict->text, "lost 4096 bytes"));
        else
            assert_int_equal(fixture_digest(copy), digest);
        fixture_free(copy);
    }
    assert_int_equal(found_in_data, used);
}

FIXTURE_TEST(test_three_damaged_superblocks_are_rewritten_from_the_fourth)
{
    const uint64_t digest = fixture_digest(sim);
    const uint64_t newest = fixture_super(sim).generation % 2;
    fixture_ruin(sim, 0);
    fixture_ruin(sim, 1);
    fixture_ruin(sim, SUPER_MIRROR_BLOCK + 1 - newest);
    assert_mended_whole(sim, digest, FSCK_SUPERBLOCK, "copy in block 0 is damaged");
}

FIXTURE_TEST(test_a_lost_superblock_is_made_up_for_by_the_older_one_and_the_log)
{
    struct fs fs;
    fixture_open(&fs, sim);
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    assert_int_equal(fixture_write(&fs, "newest", 10), 0);
    fixture_close(&fs);
    const uint64_t digest = fixture_digest(sim);
    fixture_ruin_super(sim);
    assert_mended_whole(sim, digest, FSCK_SUPERBLOCK, "is lost; the store is checked");
}

FIXTURE_TEST(test_a_lost_index_is_rebuilt_from_the_log)
{
    const uint64_t digest = fixture_digest(sim);
    fixture_ruin_node(sim, fixture_super(sim).index);
    assert_mended_whole(sim, digest, FSCK_INDEX, "of the log index");
}

FIXTURE_TEST(test_an_index_that_lacks_any_one_entry_is_rebuilt)
{
    const uint64_t digest = fixture_digest(sim);
    const struct super sound = fixture_super(sim);
    uint8_t block[BLOCK_BYTES];
    struct btree_page page;
    fixture_node(sim, &sound.index, block, &page);
    assert_true(page.count > 2);
    for (uint32_t gone = 0; gone < page.count; gone++) {
        struct sim *copy = sim_clone(sim, SIM_POWER_CUT_KEEP_ALL, gone);
        struct super super = sound;
        struct btree_page less = page;
        for (uint32_t i = gone; i + 1 < page.count; i++)
            less.entries[i] = page.entries[i + 1];
        less.count--;
        fixture_put_node(copy, &super.index, &less);
        fixture_put_super(copy, &super);
        assert_mended_whole(copy, digest, FSCK_INDEX, "the log index lacks");
        fixture_free(copy);
    }
}

FIXTURE_TEST(test_an_index_that_points_beyond_the_log_is_rebuilt)
{
    const uint64_t digest = fixture_digest(sim);
    struct super super = fixture_super(sim);
    uint8_t block[BLOCK_BYTES];
    uint8_t value[BTREE_VALUE_BYTES_MAX];
    struct btree_page page;
    uint64_t positions[INDEX_POSITIONS_MAX];
    uint32_t count;
    fixture_node(sim, &super.index, block, &page);
    assert_true(index_decode(&page.entries[0], positions, &count));
    positions[count++] = super.log_indexed + 100;
    page.entries[0] = index_encode(page.entries[0].key.key, positions, count, 0, value);
    fixture_put_node(sim, &super.index, &page);
    fixture_put_super(sim, &super);
    assert_mended_whole(sim, digest, FSCK_INDEX, "1 wrong entries");
}

FIXTURE_TEST(test_lost_free_space_is_rebuilt)
{
    const uint64_t digest = fixture_digest(sim);
    fixture_ruin_node(sim, fixture_super(sim).space);
    assert_mended_whole(sim, digest, FSCK_SPACE, "of the tree of free space");
}

static void assert_flipped_bit_is_mended(struct sim *sim, uint64_t flipped, const char *words)
{
    const uint64_t digest = fixture_digest(sim);
    struct super super = fixture_super(sim);
    uint8_t block[BLOCK_BYTES];
    struct btree_page page;
    fixture_node(sim, &super.space, block, &page);
    block[(size_t)(page.entries[0].value - block) + flipped / 8] ^= (uint8_t)(1U << flipped % 8);
    fixture_put_node(sim, &super.space, &page);
    fixture_put_super(sim, &super);
    assert_mended_whole(sim, digest, FSCK_SPACE, words);
}

FIXTURE_TEST(test_a_leaked_block_is_freed)
{
    assert_flipped_bit_is_mended(sim, FIXTURE_BLOCKS - 1,
                                 "block 2047 on, are marked as used and have");
}

FIXTURE_TEST(test_a_used_block_that_is_marked_free_is_marked)
{
    assert_flipped_bit_is_mended(sim, fixture_value_block(sim, "big", 3), "marked as free");
}

FIXTURE_TEST(test_a_block_that_both_the_tree_and_the_tail_claim_is_counted_once)
{
    assert_flipped_bit_is_mended(sim, fixture_value_block(sim, "tail3", 0), "claimed again");
}

FIXTURE_TEST(test_wrong_totals_in_the_superblock_are_corrected)
{
    struct fs fs;
    fixture_open(&fs, sim);
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    fixture_close(&fs);
    const uint64_t digest = fixture_digest(sim);
    struct super super;
    const struct {
        uint64_t *field;
        enum fsck_kind kind;
        const char *words;
    } cases[] = {
        {&super.free_blocks, FSCK_SPACE, "free blocks, and the tree has"},
        {&super.segments, FSCK_TOTALS, "segments, and the table has"},
        {&super.totals.objects, FSCK_TOTALS, "inodes, and has"},
        {&super.totals.next_id, FSCK_TOTALS, "the next inode would be"},
        {&super.totals.seq, FSCK_TOTALS, "a segment holds commit"},
    };
    for (size_t i = 0; i < ARRAY_COUNT(cases); i++) {
        super = fixture_super(sim);
        --*cases[i].field;
        fixture_put_super(sim, &super);
        assert_mended_whole(sim, digest, cases[i].kind, cases[i].words);
    }
}

FIXTURE_TEST(test_two_files_that_share_a_block_each_get_their_own)
{
    const uint64_t shared = fixture_value_block(sim, "big", 0);
    struct fs fs;
    fixture_open(&fs, sim);
    assert_int_equal(fixture_write(&fs, "other", 16 * (uint64_t)BLOCK_BYTES), 0);
    /* The engine forgets that the block is in use, and reserves it again. */
    space_untake(&fs.engine.ckpt.space, &shared, 1);
    for (uint64_t i = 16; i < 48; i++)
        assert_int_equal(fixture_reserve(&fs, "other", i * BLOCK_BYTES, 1), 0);
    fixture_close(&fs);
    assert_mended_whole(sim, fixture_digest(sim), FSCK_SHARED, "more than one owner");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_sound_store_is_clean_and_no_mode_writes_to_it),
        cmocka_unit_test(test_any_one_bad_block_is_unused_or_restored_or_one_block_of_a_named_file),
        cmocka_unit_test(test_three_damaged_superblocks_are_rewritten_from_the_fourth),
        cmocka_unit_test(test_a_lost_superblock_is_made_up_for_by_the_older_one_and_the_log),
        cmocka_unit_test(test_a_lost_index_is_rebuilt_from_the_log),
        cmocka_unit_test(test_an_index_that_lacks_any_one_entry_is_rebuilt),
        cmocka_unit_test(test_an_index_that_points_beyond_the_log_is_rebuilt),
        cmocka_unit_test(test_lost_free_space_is_rebuilt),
        cmocka_unit_test(test_a_leaked_block_is_freed),
        cmocka_unit_test(test_a_used_block_that_is_marked_free_is_marked),
        cmocka_unit_test(test_a_block_that_both_the_tree_and_the_tail_claim_is_counted_once),
        cmocka_unit_test(test_wrong_totals_in_the_superblock_are_corrected),
        cmocka_unit_test(test_two_files_that_share_a_block_each_get_their_own),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
