/* A scrub of a store that is open, on a damaged device. */
#include "tests/unit/fsck_fixture.h"

#include "fs/file.h"
#include "fs/path.h"

static int attempt_pass(void *ckpt)
{
    return scrub_advance(ckpt);
}

static struct scrub_counts scrub(struct fs *fs)
{
    assert_int_equal(scrub_begin(&fs->engine.ckpt), 0);
    assert_int_equal(fs_wait(fs, attempt_pass, &fs->engine.ckpt), 0);
    return scrub_counts(&fs->engine.ckpt);
}

static struct scrub_counts scrub_cold(struct sim *sim)
{
    struct fs fs;
    fixture_open(&fs, sim);
    const struct scrub_counts counts = scrub(&fs);
    fixture_close(&fs);
    return counts;
}

static int read_big(const struct fs_call *call, void *context)
{
    (void)context;
    static uint8_t bytes[FIXTURE_BIG_BLOCKS * BLOCK_BYTES];
    uint64_t length = sizeof(bytes);
    struct resolved at;
    const int rc = fs_resolve(call, INODE_ROOT, "big", false, &at);
    return rc < 0 ? rc : fs_read(call, &at.inode, 0, bytes, &length);
}

FIXTURE_TEST(test_after_a_scrub_fsck_finds_only_what_it_reported_lost)
{
    const struct scrub_counts sound = scrub_cold(sim);
    assert_int_equal(sound.repaired + sound.lost, 0);
    assert_in_range(sound.checked, sound.total - 2, sound.total);
    const uint64_t digest = fixture_digest(sim);
    struct scrub_counts sum = {0};
    for (uint64_t block = SUPER_LOG_FIRST_BLOCK + SUPER_LOG_BLOCKS_MIN; block < FIXTURE_BLOCKS;
         block += testing_slowdown()) {
        static const uint8_t zeros[BLOCK_BYTES];
        uint8_t before[BLOCK_BYTES];
        sim_peek(sim, block, before);
        if (memcmp(before, zeros, BLOCK_BYTES) == 0)
            continue;
        struct sim *copy = sim_clone(sim, SIM_POWER_CUT_KEEP_ALL, block);
        fixture_ruin(copy, block);
        const struct scrub_counts counts = scrub_cold(copy);
        const struct fsck_counts *found = &fixture_fsck(copy, FSCK_CHECK)->result.found;
        assert_int_equal(found->total, counts.lost);
        assert_int_equal(found->of[FSCK_LOST_VALUE], counts.lost);
        if (counts.lost == 0)
            assert_int_equal(fixture_digest(copy), digest);
        sum.repaired += counts.repaired;
        sum.lost += counts.lost;
        fixture_free(copy);
    }
    assert_true(sum.repaired > 0 && sum.lost > 0);
}

FIXTURE_TEST(test_an_image_and_a_value_that_parity_cannot_restore_are_rewritten_from_memory)
{
    (void)scrub_cold(sim);
    const uint64_t digest = fixture_digest(sim);
    const uint64_t value = fixture_value_block(sim, "big", 3);
    const struct stripe image =
        fixture_segment(sim, inode_key(fixture_inode(sim, "big").ino)).image;
    struct fs fs;
    fixture_open(&fs, sim);
    assert_int_equal(fixture_call(&fs, read_big, NULL), 0);
    fixture_ruin(sim, value);
    fixture_ruin(sim, image.blocks[0]);
    fixture_ruin(sim, image.blocks[1]);
    const struct scrub_counts counts = scrub(&fs);
    fixture_close(&fs);
    assert_int_equal(counts.repaired, 2);
    assert_int_equal(counts.lost, 0);
    fixture_assert_clean(sim);
    assert_int_equal(fixture_digest(sim), digest);
}

FIXTURE_TEST(test_a_lost_image_is_reported_each_time_and_the_rest_is_still_checked)
{
    (void)scrub_cold(sim);
    fixture_ruin(sim, fixture_segment(sim, KEY_MAX).image.blocks[0]);
    fixture_ruin_image_of(sim, "big");
    for (uint64_t repaired = 2; repaired-- > 0;) {
        const struct scrub_counts counts = scrub_cold(sim);
        assert_int_equal(counts.lost, 1);
        assert_int_equal(counts.repaired, repaired);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_after_a_scrub_fsck_finds_only_what_it_reported_lost),
        cmocka_unit_test(
            test_an_image_and_a_value_that_parity_cannot_restore_are_rewritten_from_memory),
        cmocka_unit_test(test_a_lost_image_is_reported_each_time_and_the_rest_is_still_checked),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
