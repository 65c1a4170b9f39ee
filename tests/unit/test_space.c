/* Handing out, freeing and claiming blocks. */
#include "dev/space_check.h"

#include "tests/unit/bare.h"

enum {
    DATA_BLOCKS = 5000 /* two regions, neither of them whole */
};

static struct bare bare;
static struct space space;
static uint64_t blocks[DATA_BLOCKS];

static int set_up(void **state)
{
    (void)state;
    bare = bare_open();
    bare.volume.blocks = BARE_FIRST_BLOCK + DATA_BLOCKS;
    return space_init(&space, &bare.volume, &(struct super){.free_blocks = DATA_BLOCKS});
}

static int tear_down(void **state)
{
    (void)state;
    space_destroy(&space);
    dev_close(bare.volume.dev);
    return 0;
}

static void take(uint64_t count)
{
    assert_int_equal(space_prepare(&space, count), 0);
    space_take(&space, blocks, count);
    space_check(&space);
}

TEST(test_every_block_of_the_data_area_is_handed_out_once_in_order)
{
    take(DATA_BLOCKS);
    for (uint64_t i = 0; i < DATA_BLOCKS; i++)
        assert_int_equal(blocks[i], BARE_FIRST_BLOCK + i);
    assert_int_equal(space_prepare(&space, 1), -ENOSPC);
    space_untake(&space, &blocks[77], 1);
    take(1);
    assert_int_equal(blocks[0], BARE_FIRST_BLOCK + 77);
}

static void give_up(uint64_t block)
{
    assert_int_equal(free_list_reserve(&space.freed, 1), 0);
    free_list_add(&space.freed, &block, 1);
}

TEST(test_a_freed_block_is_busy_until_it_is_released)
{
    take(DATA_BLOCKS);
    give_up(blocks[9]);
    assert_false(space_is_saved(&space));
    assert_int_equal(space_save(&space), 0);
    assert_true(space_is_saved(&space));
    space_check(&space);
    assert_int_equal(space_prepare(&space, 1), -ENOSPC);
    space_release(&space);
    assert_int_equal(space.free, 1);
    take(1);
    assert_int_equal(blocks[0], BARE_FIRST_BLOCK + 9);
}

TEST(test_a_claimed_block_is_not_handed_out)
{
    assert_int_equal(space_claim(&space, BARE_FIRST_BLOCK), 0);
    take(DATA_BLOCKS - 1);
    assert_int_equal(blocks[0], BARE_FIRST_BLOCK + 1);
    assert_int_equal(space_prepare(&space, 1), -ENOSPC);
}

TEST(test_freeing_a_free_block_or_claiming_a_used_one_is_an_error)
{
    take(1);
    give_up(blocks[0] + 1);
    assert_int_equal(space_save(&space), -EUCLEAN);
    assert_int_equal(space_claim(&space, blocks[0]), 0);
    assert_int_equal(space_prepare(&space, 1), -EUCLEAN);
}

TEST(test_growing_adds_exactly_the_new_blocks)
{
    take(DATA_BLOCKS);
    const uint64_t before = bare.volume.blocks;
    assert_int_equal(space_prepare_growth(&space, before + DATA_BLOCKS), 0);
    space_grow(&space, before + DATA_BLOCKS);
    take(DATA_BLOCKS);
    assert_int_equal(blocks[0], before);
    assert_int_equal(space_prepare(&space, 1), -ENOSPC);
}

TEST(test_many_single_holes_do_not_scatter_a_write_while_whole_regions_are_free)
{
    const uint64_t size = 16 * (uint64_t)SPACE_REGION_BLOCKS;
    assert_int_equal(space_prepare_growth(&space, size), 0);
    space_grow(&space, size);
    for (uint32_t round = 0; round < 4; round++) {
        take(DATA_BLOCKS);
        for (uint64_t i = 0; i < DATA_BLOCKS; i += 2)
            give_up(blocks[i]);
    }
    assert_int_equal(space_save(&space), 0);
    space_release(&space);
    for (uint32_t round = 0; round < 4; round++) {
        take(DATA_BLOCKS);
        assert_int_equal(blocks[DATA_BLOCKS - 1], blocks[0] + DATA_BLOCKS - 1);
    }
}

TEST(test_the_two_copies_of_a_node_lie_apart)
{
    for (uint32_t node = 0; node < 200; node++) {
        assert_int_equal(space_prepare(&space, 2), 0);
        space_take_apart(&space, blocks);
        assert_in_range(blocks[1], blocks[0] + 64, bare.volume.blocks);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(
            test_every_block_of_the_data_area_is_handed_out_once_in_order, set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_a_freed_block_is_busy_until_it_is_released, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(test_a_claimed_block_is_not_handed_out, set_up, tear_down),
        cmocka_unit_test_setup_teardown(
            test_freeing_a_free_block_or_claiming_a_used_one_is_an_error, set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_growing_adds_exactly_the_new_blocks, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(
            test_many_single_holes_do_not_scatter_a_write_while_whole_regions_are_free, set_up,
            tear_down),
        cmocka_unit_test_setup_teardown(test_the_two_copies_of_a_node_lie_apart, set_up, tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
