/* The stamps that a transaction remembers. tests/mount/test_txn_times.py has what programs see. */
#include "fs/file.h"
#include "tests/unit/stage.h"

enum {
    WRITES = 200000,
    START_S = 1000000,
    COMMIT_S = 2000000,
};

static void write_at_time(struct actor *actor, uint64_t ino, time_t seconds)
{
    struct inode inode;
    actor->call.now.tv_sec = seconds;
    assert_int_equal(STEP(actor, inode_load(&actor->call, ino, &inode)
                                     ?: fs_write(&actor->call, &inode, 0, "x", 1)),
                     0);
}

static void commit(struct actor *actor)
{
    struct stamps_move move = {&actor->stamps, .first_ns = COMMIT_S * NS_PER_S};
    assert_int_equal(fs_commit_at(&stage, actor->txn, &actor->retry, NULL, &move), 0);
}

static void assert_moved_in_order(const char *first, const char *second)
{
    assert_true(inode_same_time(stage_stat(first).mtime, (struct timespec){COMMIT_S, 0}));
    assert_true(
        inode_same_time(stage_stat(second).mtime, (struct timespec){COMMIT_S, STAMPS_APART_NS}));
}

TEST(test_writing_one_file_for_long_neither_fills_memory_nor_loses_the_stamp_of_another)
{
    const uint64_t once = stage_make("once", S_IFREG, NULL);
    const uint64_t often = stage_make("often", S_IFREG, NULL);
    struct actor *actor = stage_begin(0, 0);
    write_at_time(actor, once, START_S);
    for (time_t i = 1; i <= WRITES; i++)
        write_at_time(actor, often, START_S + i);
    assert_in_range(actor->stamps.times.count, 2, WRITES / 2);
    commit(actor);
    assert_moved_in_order("once", "often");
}

TEST(test_stamps_from_a_clock_that_was_set_back_keep_the_order_that_programs_saw)
{
    const uint64_t before = stage_make("before", S_IFREG, NULL);
    const uint64_t after = stage_make("after", S_IFREG, NULL);
    struct actor *actor = stage_begin(0, 0);
    write_at_time(actor, before, START_S);
    write_at_time(actor, after, START_S - 1);
    commit(actor);
    assert_moved_in_order("after", "before");
}

#define STAGED(test) cmocka_unit_test_setup_teardown(test, stage_set_up, stage_tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        STAGED(test_writing_one_file_for_long_neither_fills_memory_nor_loses_the_stamp_of_another),
        STAGED(test_stamps_from_a_clock_that_was_set_back_keep_the_order_that_programs_saw),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
