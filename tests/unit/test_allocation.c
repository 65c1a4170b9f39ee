/* A large fallocate, with other callers between its steps. */
#include "fs/allocation.h"
#include "fs/file.h"
#include "tests/unit/fsck_fixture.h"

#include <linux/falloc.h>

enum {
    DEVICE_BLOCKS = 1 << 15,
    STEP_BLOCKS = ALLOCATION_STEP_BYTES / BLOCK_BYTES,
    STEPS = 4,
    OLD_BYTES = 5,
};

static struct sim *sim;
static struct fs fs;
static struct inode file; /* as the last call left it */
static struct allocation allocation;

static int set_up(void **state)
{
    (void)state;
    sim = fixture_new(DEVICE_BLOCKS);
    fixture_open(&fs, sim);
    assert_int_equal(fixture_write(&fs, "file", OLD_BYTES), 0);
    fixture_close(&fs);
    file = fixture_inode(sim, "file");
    fixture_open(&fs, sim);
    allocation = (struct allocation){.length = STEPS * ALLOCATION_STEP_BYTES};
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    allocation_free(&allocation);
    fixture_close(&fs);
    fixture_free(sim);
    return 0;
}

static int step_body(const struct fs_call *call, void *context)
{
    return inode_load(call, file.ino, &file) ?: allocation_step(call, &file, context);
}

static int undo_body(const struct fs_call *call, void *context)
{
    return inode_load(call, file.ino, &file) ?: allocation_undo_step(call, &file, context);
}

static int write_body(const struct fs_call *call, void *offset)
{
    return inode_load(call, file.ino, &file) ?: fs_write(call, &file, *(uint64_t *)offset, "x", 1);
}

static int read_body(const struct fs_call *call, void *byte)
{
    return fs_read(call, &file, file.size - 1, byte, &(uint64_t){1});
}

static int empty_body(const struct fs_call *call, void *context)
{
    (void)context;
    return inode_load(call, file.ino, &file) ?: fs_truncate(call, &file, 0);
}

static void take_steps(uint32_t count)
{
    for (uint32_t i = 0; i < count && !allocation.done.finished; i++) {
        assert_int_equal(fixture_call(&fs, step_body, &allocation), 0);
        allocation_advance(&allocation);
    }
}

static void undo(void)
{
    while (allocation_has_blocks(&allocation)) {
        assert_int_equal(fixture_call(&fs, undo_body, &allocation), 0);
        allocation_retreat(&allocation);
    }
}

TEST(test_a_restart_between_steps_finds_the_old_size_and_times)
{
    const struct inode before = file;
    take_steps(STEPS - 1);
    fixture_close(&fs);
    const struct inode found = fixture_inode(sim, "file");
    assert_true(fixture_holds(sim, "file", "file"));
    fixture_open(&fs, sim);
    assert_int_equal(found.size, OLD_BYTES);
    assert_int_equal(found.blocks, (STEPS - 1) * STEP_BLOCKS);
    assert_true(inode_same_time(found.mtime, before.mtime));
    assert_true(inode_same_time(found.ctime, before.ctime));
}

TEST(test_undoing_keeps_what_was_written_between_the_steps)
{
    take_steps(2);
    assert_int_equal(fixture_call(&fs, write_body, &(uint64_t){MIB}), 0);
    take_steps(1);
    undo();
    char byte = 0;
    assert_int_equal(fixture_call(&fs, read_body, &byte), 0);
    assert_int_equal(byte, 'x');
    assert_int_equal(file.size, MIB + 1);
    assert_int_equal(file.blocks, 2);
}

TEST(test_a_file_that_is_emptied_between_the_steps_still_gets_every_block)
{
    take_steps(2);
    assert_int_equal(fixture_call(&fs, empty_body, NULL), 0);
    take_steps(STEPS);
    assert_true(allocation.done.finished);
    assert_int_equal(file.size, allocation.length);
    assert_int_equal(file.blocks, STEPS * STEP_BLOCKS);
}

TEST(test_zeroing_a_range_destroys_nothing_until_its_last_step)
{
    allocation.mode = FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE;
    char before = 0;
    char after = 0;
    assert_int_equal(fixture_call(&fs, write_body, &(uint64_t){MIB}), 0);
    take_steps(STEPS - 1);
    assert_int_equal(fixture_call(&fs, read_body, &before), 0);
    take_steps(1);
    assert_int_equal(fixture_call(&fs, read_body, &after), 0);
    assert_int_equal(before, 'x');
    assert_int_equal(after, 0);
    assert_int_equal(file.blocks, STEPS * STEP_BLOCKS);
}

#define WITH_FILE(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FILE(test_a_restart_between_steps_finds_the_old_size_and_times),
        WITH_FILE(test_undoing_keeps_what_was_written_between_the_steps),
        WITH_FILE(test_a_file_that_is_emptied_between_the_steps_still_gets_every_block),
        WITH_FILE(test_zeroing_a_range_destroys_nothing_until_its_last_step),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
