/* Changes that commute: they cause no conflict, and none of them is lost. */
#include "fs/file.h"
#include "tests/unit/stage.h"

static int write_block(const struct fs_call *call, uint64_t ino, uint64_t block)
{
    struct inode inode;
    return inode_load(call, ino, &inode) ?: fs_write(call, &inode, block * BLOCK_BYTES, "x", 1);
}

static int resize(const struct fs_call *call, uint64_t ino, uint64_t blocks)
{
    struct inode inode;
    return inode_load(call, ino, &inode) ?: fs_truncate(call, &inode, blocks * BLOCK_BYTES);
}

static uint64_t make_sparse_file(void)
{
    const uint64_t ino = stage_make("f", S_IFREG | 0644, NULL);
    struct actor *plain = stage_begin(1, STAGE_PLAIN);
    assert_int_equal(STEP(plain, resize(&plain->call, ino, 10)) ?: stage_commit(plain), 0);
    return ino;
}

static void fill_hole(uint64_t ino, uint64_t block)
{
    struct actor *plain = stage_begin(1, STAGE_PLAIN);
    assert_int_equal(STEP(plain, write_block(&plain->call, ino, block)) ?: stage_commit(plain), 0);
}

TEST(test_writes_to_different_holes_both_commit_and_both_count)
{
    const uint64_t ino = make_sparse_file();
    struct actor *optimist = stage_begin(0, 0);
    assert_int_equal(STEP(optimist, write_block(&optimist->call, ino, 1)), 0);
    fill_hole(ino, 2);
    assert_int_equal(stage_commit(optimist), 0);
    assert_int_equal(stage_stat("f").blocks, 2);
}

TEST(test_truncating_a_file_without_blocks_conflicts_with_filling_its_hole)
{
    const uint64_t ino = make_sparse_file();
    struct actor *optimist = stage_begin(0, 0);
    assert_int_equal(STEP(optimist, resize(&optimist->call, ino, 1)), 0);
    fill_hole(ino, 5);
    assert_int_equal(stage_commit(optimist), -EAGAIN);
}

TEST(test_a_step_that_moves_the_snapshot_keeps_the_counts_of_others)
{
    const uint64_t ino = make_sparse_file();
    struct actor *locker = stage_begin(0, TXN_LOCKING);
    fill_hole(ino, 5);
    assert_int_equal(STEP(locker, write_block(&locker->call, ino, 5)), -E_WAIT); /* it moves on */
    assert_int_equal(STEP(locker, write_block(&locker->call, ino, 5)), 0);
    assert_int_equal(stage_commit(locker), 0);
    assert_int_equal(stage_stat("f").blocks, 1);
}

TEST(test_removing_directories_that_others_made_meanwhile_leaves_their_parent)
{
    const uint64_t dir = stage_make("d", S_IFDIR | 0755, NULL);
    struct actor *locker = stage_begin(0, TXN_LOCKING);
    const struct fs_call *call = &locker->call;
    struct inode made;
    assert_int_equal(STEP(locker, fs_make(call, (struct place){dir, name_of("mine")},
                                          &(struct fs_new){.mode = S_IFREG}, &made)),
                     0);
    stage_make("d/x", S_IFDIR | 0755, NULL);
    stage_make("d/y", S_IFDIR | 0755, NULL);
    const struct place first = {dir, name_of("x")};
    assert_int_equal(STEP(locker, fs_remove(call, first, true)), -E_WAIT); /* it moves on */
    assert_int_equal(STEP(locker, fs_remove(call, first, true)), 0);
    assert_int_equal(STEP(locker, fs_remove(call, (struct place){dir, name_of("y")}, true)), 0);
    assert_int_equal(stage_commit(locker), 0);
    assert_int_equal(stage_stat("d").links, 2);
    assert_int_equal(stage_stat("d").size, 1);
}

/* As a batch does: after the wait it runs on, and so reads the directory at the new snapshot. */
static int make_remove_and_look_ahead(const struct fs_call *call, uint64_t dir)
{
    struct inode inode;
    const int rc = fs_make(call, (struct place){dir, name_of("second")},
                           &(struct fs_new){.mode = S_IFREG}, &inode)
                       ?: fs_remove(call, (struct place){dir, name_of("x")}, true);
    if (rc == -E_WAIT && txn_look_ahead(call->txn))
        assert_int_equal(inode_load(call, dir, &inode), 0);
    return rc;
}

TEST(test_a_step_that_is_undone_after_a_merge_keeps_the_counts_of_others)
{
    const uint64_t dir = stage_make("d", S_IFDIR | 0755, NULL);
    struct actor *locker = stage_begin(0, TXN_LOCKING);
    struct inode made;
    assert_int_equal(STEP(locker, fs_make(&locker->call, (struct place){dir, name_of("first")},
                                          &(struct fs_new){.mode = S_IFREG}, &made)),
                     0);
    stage_make("d/x", S_IFDIR | 0755, NULL);
    assert_int_equal(STEP(locker, make_remove_and_look_ahead(&locker->call, dir)), -E_WAIT);
    assert_int_equal(STEP(locker, make_remove_and_look_ahead(&locker->call, dir)), 0);
    assert_int_equal(stage_commit(locker), 0);
    assert_int_equal(stage_stat("d").links, 2);
    assert_int_equal(stage_stat("d").size, 2);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(
            test_a_step_that_is_undone_after_a_merge_keeps_the_counts_of_others, stage_set_up,
            stage_tear_down),
        cmocka_unit_test_setup_teardown(test_writes_to_different_holes_both_commit_and_both_count,
                                        stage_set_up, stage_tear_down),
        cmocka_unit_test_setup_teardown(
            test_truncating_a_file_without_blocks_conflicts_with_filling_its_hole, stage_set_up,
            stage_tear_down),
        cmocka_unit_test_setup_teardown(
            test_a_step_that_moves_the_snapshot_keeps_the_counts_of_others, stage_set_up,
            stage_tear_down),
        cmocka_unit_test_setup_teardown(
            test_removing_directories_that_others_made_meanwhile_leaves_their_parent, stage_set_up,
            stage_tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
