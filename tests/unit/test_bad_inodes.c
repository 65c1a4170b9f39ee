/* Inodes with a valid checksum and fields that cannot be true, such as fsck corrects. */
#include "fs/file.h"
#include "fs/stream.h"
#include "tests/unit/stage.h"

static struct inode make_oversized_file(void)
{
    stage_make("f", S_IFREG | 0644, NULL);
    struct inode inode = stage_stat("f");
    inode.size = 4 * STREAM_BYTES_MAX;
    struct actor *actor = stage_begin(0, STAGE_PLAIN);
    assert_int_equal(STEP(actor, inode_save(&actor->call, &inode)), 0);
    assert_int_equal(stage_commit(actor), 0);
    return stage_stat("f");
}

TEST(test_a_file_with_an_impossible_size_can_be_written)
{
    struct inode inode = make_oversized_file();
    struct actor *actor = stage_begin(0, STAGE_PLAIN);
    assert_int_equal(STEP(actor, fs_write(&actor->call, &inode, 0, "x", 1)), 0);
}

TEST(test_a_file_with_an_impossible_size_has_a_hole_beyond_the_limit)
{
    struct inode inode = make_oversized_file();
    struct actor *actor = stage_begin(0, STAGE_PLAIN);
    uint64_t offset = 2 * STREAM_BYTES_MAX;
    assert_int_equal(STEP(actor, fs_seek(&actor->call, &inode, true, &offset)), 0);
    assert_int_equal(offset, 2 * STREAM_BYTES_MAX);
}

#define STAGED(test) cmocka_unit_test_setup_teardown(test, stage_set_up, stage_tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        STAGED(test_a_file_with_an_impossible_size_can_be_written),
        STAGED(test_a_file_with_an_impossible_size_has_a_hole_beyond_the_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
