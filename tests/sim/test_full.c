/* A full device. Running out of space later than the call would fail the store, and the test. */
#include "tests/sim/audit.h"
#include "tests/sim/driver.h"
#include "tests/sim/scenario.h"
#include "tests/sim/verify.h"
#include "tests/unit/testing.h"

enum {
    SLACK_BLOCKS = 32 /* that statfs may still offer when the smallest file is refused */
};

static struct op put(uint32_t file, uint64_t length)
{
    return (struct op){.code = LAPSEFS_OP_PUT,
                       .path = {1, {NAME_FILES + file}},
                       .length = length,
                       .pattern = file + 1};
}

/* Adds files of this size from number `first` on until one is refused, and returns its number. */
static uint32_t fill(struct world *world, uint32_t first, uint64_t length)
{
    int rc;
    while ((rc = world_call(world, put(first, length))) == 0)
        first++;
    assert_int_equal(rc, -ENOSPC);
    return first;
}

static struct world *full_world(struct census *census, uint64_t length, uint32_t *files)
{
    verdict_context("filling a store with files of %" PRIu64 " bytes", length);
    struct world *world = world_create(profile_named("full"), length, census);
    world_mount(world);
    *files = fill(world, 0, length);
    fill(world, fill(world, *files, 3000), 0);
    assert_in_range(ckpt_available_blocks(&world->fs.engine.ckpt), 0, SLACK_BLOCKS);
    assert_int_equal(rig_sync(&world->fs), 0);
    return world;
}

static const uint64_t lengths[] = {4000, 40 * KIB, 300 * KIB};

TEST(test_deleting_frees_a_full_store_also_after_a_crash)
{
    for (size_t i = 0; i < 2 * ARRAY_COUNT(lengths); i++) {
        uint32_t files;
        struct census census = {0};
        struct world *world = full_world(&census, lengths[i / 2], &files);
        const uint64_t capacity = ckpt_capacity_blocks(&world->fs.engine.ckpt) * BLOCK_BYTES;
        assert_in_range(files * lengths[i / 2], capacity / 10 * 8, capacity);
        if (i % 2) {
            world = scenario_restart(world, SIM_POWER_CUT);
            world_mount(world);
        }
        scenario_empty(world);
        assert_in_range(fill(world, 0, lengths[i / 2]) * lengths[i / 2], capacity / 10 * 8,
                        capacity);
        verify_all(world);
        audit_at_rest(world);
        audit_device(world);
        world_destroy(world);
    }
}

TEST(test_a_full_store_takes_overwrites_for_ever)
{
    for (size_t i = 0; i < ARRAY_COUNT(lengths); i++) {
        uint32_t files;
        struct census census = {0};
        struct world *world = full_world(&census, lengths[i], &files);
        for (uint32_t n = 0; n < 1000; n++) {
            struct op op = put((uint32_t)random_below(&world->random, files), 3000);
            op.code = LAPSEFS_OP_WRITE;
            op.offset = random_below(&world->random, lengths[i] - op.length);
            op.pattern = random_next(&world->random);
            assert_int_equal(world_call(world, op), 0);
        }
        verify_all(world);
        audit_at_rest(world);
        world_destroy(world);
    }
}

TEST(test_a_full_store_takes_a_large_overwrite_of_what_small_writes_made)
{
    struct world *world = world_create(profile_named("full"), 1, &(struct census){0});
    struct op op = {.code = LAPSEFS_OP_WRITE, .path = put(0, 0).path, .length = BLOCK_BYTES};
    world_mount(world);
    assert_int_equal(world_call(world, put(0, 0)), 0);
    for (op.pattern = 1; op.offset < 2 * MIB; op.offset += op.length)
        assert_int_equal(world_call(world, op), 0);
    fill(world, fill(world, 1, 100 * KIB), 1000);
    for (op.length = 64 * KIB; op.length <= MIB; op.length *= 2) {
        op.offset = op.length;
        op.pattern++;
        assert_int_equal(world_call(world, op), 0);
    }
    verify_all(world);
    audit_at_rest(world);
    world_destroy(world);
}

TEST(test_space_that_fallocate_set_aside_can_be_written_on_a_full_store)
{
    const struct op reserve = {.code = OP_ALLOCATE, .path = put(0, 0).path, .length = 2 * MIB};
    struct world *world = world_create(profile_named("full"), 1, &(struct census){0});
    world_mount(world);
    assert_int_equal(world_call(world, put(0, 0)), 0);
    assert_int_equal(world_call(world, reserve), 0);
    fill(world, fill(world, 1, 100 * KIB), 1000);
    struct op op = {.code = LAPSEFS_OP_WRITE, .path = reserve.path, .pattern = 1};
    for (; op.offset < reserve.length; op.offset += op.length) {
        op.length = min_u64(1 + random_below(&world->random, 128 * KIB >> op.pattern++ % 8),
                            reserve.length - op.offset);
        assert_int_equal(world_call(world, op), 0);
    }
    verify_all(world);
    world_destroy(world);
}

static bool is_in_use(void *context, uint64_t ino)
{
    return ino == ((const struct handle *)context)->ino;
}

TEST(test_emptying_an_open_file_that_has_no_name_frees_its_space)
{
    struct world *world = world_create(profile_named("full"), 1, &(struct census){0});
    struct script open = {.count = 1, .ops = {{.code = OP_OPEN, .path = put(0, 0).path}}};
    world_mount(world);
    assert_int_equal(world_call(world, put(0, 0)), 0);
    struct handle handle =
        world_attempt(world, &open, TXN_PLAIN, &(struct retry_state){0}, &(uint64_t){0}).opened;
    world->fs.reaper.in_use = is_in_use;
    world->fs.reaper.context = &handle;
    assert_int_equal(
        world_call(world, (struct op){.code = LAPSEFS_OP_UNLINK, .path = open.ops[0].path}), 0);
    for (uint64_t i = 1; i < 20; i++) {
        const struct op write = {
            .code = LAPSEFS_OP_WRITE, .handle = handle, .length = MIB, .pattern = i};
        assert_int_equal(world_call(world, write), 0);
        assert_int_equal(
            world_call(world, (struct op){.code = LAPSEFS_OP_TRUNCATE, .handle = handle}), 0);
    }
    world_destroy(world);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_deleting_frees_a_full_store_also_after_a_crash),
        cmocka_unit_test(test_emptying_an_open_file_that_has_no_name_frees_its_space),
        cmocka_unit_test(test_a_full_store_takes_overwrites_for_ever),
        cmocka_unit_test(test_a_full_store_takes_a_large_overwrite_of_what_small_writes_made),
        cmocka_unit_test(test_space_that_fallocate_set_aside_can_be_written_on_a_full_store),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
