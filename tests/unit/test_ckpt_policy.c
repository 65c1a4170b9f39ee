/* What checkpoints write and when, whom they hold up, and what stays in memory.
 *
 * The store is a row of cells: each a small value, then enough reserved blocks to keep the next
 * cell's value out of its segment. So there are many segments, and hardly any bytes to move.
 */
#include "base/random.h"
#include "fs/stream.h"
#include "tests/sim/rig.h"
#include "tests/unit/fsck_fixture.h"

enum {
    DEVICE_BLOCKS = 1 << 20,
    LONG_LOG_BLOCKS = 1 << 14,
    SHORT_LOG_BLOCKS = 1 << 12,
    CELL_BLOCKS = 256,
    FIRST_OBJECT = 100,
    CELLS = 200,
    CELLS_MAX = 1000,
    /* Past 256 blocks, a chain waits for a checkpoint: 512 blocks of log, and the checkpoint's own
     * time. */
    CHAIN_BOUND = 1024,
    TAIL_BOUND = 4096 + 2, /* and the commit that passed it */
};

#define SMALL_CHECKPOINT_MEMORY (8 * MIB) /* a checkpoint takes 9 of the oldest segments */
#define TINY_MEMORY (MIB / 2)

static struct sim *sim;
static struct fs fs;
static struct ckpt *const ckpt = &fs.engine.ckpt;
static struct store *const store = &fs.engine.store;
static const struct wal *const wal = &fs.engine.wal;
static uint64_t updates[CELLS_MAX];

static struct key cell_key(uint32_t cell)
{
    return key_make(FIRST_OBJECT + cell, KEY_XATTR, 0);
}

static int put_cell(const struct fs_call *call, void *context)
{
    const uint32_t cell = *(const uint32_t *)context;
    return txn_write(call->txn, &(struct record){.type = RECORD_PUT,
                                                 .key = cell_key(cell),
                                                 .size = sizeof(updates[cell]),
                                                 .length = sizeof(updates[cell]),
                                                 .bytes = (const uint8_t *)&updates[cell]});
}

static int make_cell(const struct fs_call *call, void *context)
{
    int rc = put_cell(call, context);
    for (uint64_t i = 0; rc == 0 && i < CELL_BLOCKS; i++) {
        const struct key key = key_make(FIRST_OBJECT + *(const uint32_t *)context, KEY_DATA, i);
        rc = txn_write(call->txn, &(struct record){.type = RECORD_RESERVE, .key = key});
    }
    return rc;
}

static int check_cell(const struct fs_call *call, void *context)
{
    const uint32_t cell = *(const uint32_t *)context;
    const struct item *item;
    const int rc = txn_get(call->txn, cell_key(cell), &item);
    if (rc == 0) {
        assert_non_null(item);
        assert_memory_equal(item_value(item), &updates[cell], sizeof(updates[cell]));
    }
    return rc;
}

static void update(uint32_t cell)
{
    updates[cell]++;
    assert_int_equal(fixture_call(&fs, put_cell, &cell), 0);
}

/* So each takes a block of the log and of its cell's chain. */
static void update_durably(uint32_t cell, uint32_t times)
{
    for (uint32_t i = 0; i < times; i++) {
        update(cell);
        assert_int_equal(fs_wait_flush(&fs), 0);
    }
}

static void assert_cells_intact(uint32_t cells)
{
    for (uint32_t cell = 0; cell < cells; cell++)
        assert_int_equal(fixture_call(&fs, check_cell, &cell), 0);
}

static void make_cells(uint32_t cells, int (*make)(const struct fs_call *call, void *cell))
{
    fixture_open(&fs, sim);
    for (uint32_t cell = 0; cell < cells; cell++) {
        updates[cell] = 1;
        assert_int_equal(fixture_call(&fs, make, &cell), 0);
        fs_step(&fs);
    }
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
}

static void make_store(uint32_t cells, uint64_t log_blocks, uint64_t memory_bytes)
{
    sim = rig_format(DEVICE_BLOCKS, log_blocks, 1);
    make_cells(cells, make_cell);
    ckpt->memory_limit = memory_bytes;
}

static int drop_store(void **state)
{
    (void)state;
    fs_close(&fs);
    dev_close(sim_dev(sim));
    return 0;
}

static int attempt_adoption(void *context)
{
    (void)context;
    return ckpt->adoption.index_done ? 0 : -E_WAIT;
}

/* Returns once the new mount knows every dirty segment. */
static void crash(void)
{
    const uint64_t memory_bytes = ckpt->memory_limit;
    struct sim *after = sim_clone(sim, SIM_POWER_CUT, wal->head);
    drop_store(NULL);
    fixture_open(&fs, sim = after);
    ckpt->memory_limit = memory_bytes;
    assert_int_equal(fs_wait(&fs, attempt_adoption, NULL), 0);
}

static const struct segment *segment_of_cell(uint32_t cell)
{
    const struct segment *segment = store_find(store, cell_key(cell));
    assert_non_null(segment);
    return segment;
}

static uint64_t longest_chain(void)
{
    uint64_t longest = 0;
    for (struct segment *dirty = NULL; (dirty = store_next_dirty(store, dirty));)
        longest = max_u64(longest, dirty->chain.count);
    return longest;
}

/* ---- Which segments ---- */

TEST(test_checkpoints_take_the_most_updated_segment_and_leave_older_ones)
{
    make_store(20, LONG_LOG_BLOCKS, 64 * MIB);
    for (uint32_t cell = 0; cell < 20; cell++)
        update_durably(cell, 1);
    const uint64_t checkpointed = ckpt->checkpointed;
    for (uint32_t i = 0; i < 2 * CHAIN_BOUND; i++) {
        update_durably(10, 1);
        assert_in_range(longest_chain(), 1, CHAIN_BOUND);
    }
    assert_in_range(ckpt->checkpointed - checkpointed, 2, 2 * CHAIN_BOUND / 256);
    for (uint32_t cell = 0; cell < 20; cell++)
        assert_true(cell == 10 || segment_of_cell(cell)->chain.count == 1);
}

TEST(test_a_long_chain_is_cut_though_its_segment_has_gone_cold)
{
    make_store(20, LONG_LOG_BLOCKS, 64 * MIB);
    update_durably(10, 100); /* or a checkpoint would be due just as the chain gets long */
    update_durably(3, 256);
    assert_int_equal(segment_of_cell(3)->chain.count, 256);
    update_durably(10, CHAIN_BOUND);
    assert_int_equal(segment_of_cell(3)->chain.count, 0);
    assert_true(wal->head < LONG_LOG_BLOCKS / 2); /* so it was not for want of log */
}

TEST(test_a_chain_stays_bounded_when_every_mount_crashes_early)
{
    make_store(20, LONG_LOG_BLOCKS, 64 * MIB);
    for (uint32_t mount = 0; mount < 20; mount++) {
        update_durably(3, 100);
        crash();
        assert_in_range(longest_chain(), 0, CHAIN_BOUND);
    }
    assert_cells_intact(20);
}

TEST(test_a_chain_stays_bounded_when_rounds_only_find_its_segment_absent)
{
    make_store(20, LONG_LOG_BLOCKS, 64 * MIB);
    for (uint32_t mount = 0; mount < 8; mount++) {
        update_durably(3, 200);
        crash();
        while (ckpt->checkpoints == 0)
            update_durably(10, 1);
        crash();
        assert_in_range(longest_chain(), 0, CHAIN_BOUND);
    }
    assert_cells_intact(20);
}

/* Updates so many cells in each group, going round them all. Returns the most images that were
 * written during any 1,024 blocks of log. */
static uint64_t most_images_under_even_load(uint64_t log_blocks, uint32_t per_group,
                                            uint64_t blocks)
{
    make_store(CELLS_MAX, log_blocks, 1024 * MIB);
    uint64_t most = 0;
    uint32_t cell = 0;
    for (const uint64_t end = wal->head + blocks; wal->head < end;) {
        const uint64_t checkpointed = ckpt->checkpointed;
        for (const uint64_t stop = wal->head + 1024; wal->head < stop;) {
            for (uint32_t i = 0; i < per_group; i++)
                update(cell++ % CELLS_MAX);
            assert_int_equal(fs_wait_flush(&fs), 0);
            while (ckpt->current.phase != CHECKPOINT_IDLE) { /* as on a quick device */
                fs_step(&fs);
                dev_poll(sim_dev(sim), false);
            }
        }
        most = max_u64(most, ckpt->checkpointed - checkpointed);
    }
    return most;
}

TEST(test_segments_that_age_together_are_not_all_written_together)
{
    assert_in_range(most_images_under_even_load(LONG_LOG_BLOCKS, 8, 2 * (uint64_t)LONG_LOG_BLOCKS),
                    1, CELLS_MAX / 5);
}

TEST(test_chains_that_grow_together_are_not_all_cut_together)
{
    assert_in_range(most_images_under_even_load(4 * (uint64_t)LONG_LOG_BLOCKS, 50, LONG_LOG_BLOCKS),
                    1, CELLS_MAX / 5);
}

/* ---- Long checkpoints ---- */

static int attempt_checkpoints(void *count)
{
    return ckpt->checkpoints >= *(const uint64_t *)count &&
                   ckpt->current.phase == CHECKPOINT_FLUSHING
               ? 0
               : -E_WAIT;
}

TEST(test_a_crash_during_a_long_checkpoint_keeps_the_finished_rounds)
{
    make_store(CELLS, LONG_LOG_BLOCKS, SMALL_CHECKPOINT_MEMORY);
    for (uint32_t cell = 0; cell < CELLS; cell++)
        update_durably(cell, 1);
    crash();
    assert_int_equal(store->dirty_count, CELLS);

    for (uint32_t crashes = 0; crashes < 3; crashes++) {
        const uint64_t dirty = store->dirty_count;
        const uint64_t start = wal->start;
        ckpt_want_all(ckpt);
        assert_int_equal(fs_wait(&fs, attempt_checkpoints, &(uint64_t){3}), 0);
        const uint64_t finished = ckpt->checkpointed - ckpt->current.images;
        assert_in_range(finished, 3, dirty - 1);
        crash();
        assert_int_equal(store->dirty_count, dirty - finished);
        assert_true(wal->start > start);
    }
    const uint64_t left = store->dirty_count;
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    assert_int_equal(ckpt->checkpointed, left);
    assert_cells_intact(CELLS);
}

TEST(test_a_writer_that_outruns_checkpoints_waits_in_small_steps)
{
    make_store(CELLS, RIG_LOG_BLOCKS, SMALL_CHECKPOINT_MEMORY);
    uint64_t waits = 0;
    /* The engine gets a turn only while the writer waits, so no checkpoint is ever ahead of it. */
    for (uint32_t i = 0; i < 8 * RIG_LOG_BLOCKS; i++) {
        const uint64_t checkpoints = ckpt->checkpoints;
        const uint64_t checkpointed = ckpt->checkpointed;
        const uint64_t start = wal->start;
        update(i % CELLS);
        wal_cut(&fs.engine.wal);
        waits += ckpt->checkpoints > checkpoints;
        assert_in_range(ckpt->checkpoints - checkpoints, 0, 2);
        assert_in_range(ckpt->checkpointed - checkpointed, 0, CELLS / 10);
        assert_in_range(wal->start - start, 0, RIG_LOG_BLOCKS / 4);
    }
    assert_in_range(waits, 8 * 4, 8 * RIG_LOG_BLOCKS);
    assert_cells_intact(CELLS);
}

TEST(test_a_writer_that_outruns_checkpoints_leaves_a_bounded_tail_to_mount)
{
    make_store(20, LONG_LOG_BLOCKS, 64 * MIB);
    for (uint32_t i = 0; wal->head < 3 * TAIL_BOUND / 2; i++) {
        update(i % 20);
        wal_cut(&fs.engine.wal);
        assert_in_range(wal->head - wal->indexed, 0, TAIL_BOUND);
    }
}

/* ---- Room for checkpoints ---- */

static int reserve_more(const struct fs_call *call, void *context)
{
    const struct key_range *range = context;
    int rc = 0;
    for (struct key key = range->first; rc == 0 && key_less(key, range->last); key.lo++)
        rc = txn_write(call->txn, &(struct record){.type = RECORD_RESERVE, .key = key});
    return rc;
}

static void fill_device(void)
{
    struct key next = key_make(FIRST_OBJECT + CELLS_MAX, KEY_DATA, 0);
    for (uint64_t blocks = 4096; blocks > 0;) {
        struct key_range range = {next, {next.hi, next.lo + blocks}};
        const int rc = fixture_call(&fs, reserve_more, &range);
        assert_true(rc == 0 || rc == -ENOSPC);
        if (rc == 0)
            next = range.last;
        else
            blocks /= 2;
    }
}

static int attempt_growth(void *blocks)
{
    return ckpt_grow(ckpt, *(const uint64_t *)blocks);
}

TEST(test_a_store_that_has_grown_and_filled_keeps_its_reserve_for_the_next_mount)
{
    uint64_t blocks = 64 * (uint64_t)RIG_BLOCKS;
    fixture_open(&fs, sim = rig_format(RIG_BLOCKS, RIG_LOG_BLOCKS, 1));
    assert_int_equal(dev_resize(sim_dev(sim), blocks), 0);
    assert_int_equal(fs_wait(&fs, attempt_growth, &blocks), 0);
    assert_int_equal(fixture_write(&fs, "file", 128 * KIB), 0);
    fill_device();
    const uint64_t capacity = ckpt_capacity_blocks(ckpt);
    crash();
    assert_int_equal(ckpt_capacity_blocks(ckpt), capacity);
    assert_true(ckpt_spare_blocks(ckpt) > ckpt->reserve / 2);
}

/* Its next image is no larger than its last, so that updating it needs no space. */
static int make_inline_cell(const struct fs_call *call, void *context)
{
    static const uint8_t padding[BLOCK_BYTES];
    struct record record = {.type = RECORD_PUT,
                            .key = cell_key(*(const uint32_t *)context),
                            .length = BLOCK_BYTES,
                            .bytes = padding};
    int rc = put_cell(call, context);
    while (rc == 0 && ++record.key.lo < SEGMENT_WEIGHT_TARGET / BLOCK_BYTES)
        rc = txn_write(call->txn, &record);
    return rc;
}

/* The reserve is scaled down with the store. A real one takes gigabytes to outgrow. */
TEST(test_scattered_updates_on_a_full_store_leave_room_to_rewrite_the_log_index)
{
    sim = rig_format(3 * (uint64_t)LONG_LOG_BLOCKS, LONG_LOG_BLOCKS, 1);
    make_cells(CELLS_MAX, make_inline_cell);
    ckpt->reserve = 128;
    fill_device();
    for (uint32_t pass = 0; pass < 300; pass++) {
        for (uint32_t cell = 0; cell < CELLS_MAX; cell++)
            update(cell);
        const int rc = fs_wait_flush(&fs);
        assert_string_equal(fs.engine.volume.failure_reason.text, "");
        assert_int_equal(rc, 0);
    }
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    assert_cells_intact(CELLS_MAX);
}

/* ---- Blocks that are written alone ---- */

static int put_block(const struct fs_call *call, void *context)
{
    uint8_t bytes[BLOCK_BYTES];
    memset(bytes, (int)(wal->totals.seq % 255 + 1), sizeof(bytes));
    return txn_write(call->txn, &(struct record){.type = RECORD_PUT,
                                                 .key = *(const struct key *)context,
                                                 .length = BLOCK_BYTES,
                                                 .bytes = bytes});
}

static struct key block_key(uint64_t generation, uint64_t block)
{
    return key_make(FIRST_OBJECT, KEY_DATA, generation << KEY_BLOCK_BITS | block);
}

static void write_block(struct key key)
{
    assert_int_equal(fixture_call(&fs, put_block, &key), 0);
}

TEST(test_a_checkpoint_moves_out_the_blocks_of_a_large_file_and_none_of_a_small_one)
{
    make_store(0, LONG_LOG_BLOCKS, 64 * MIB);
    for (uint64_t generation = 0; generation < 2; generation++) {
        for (uint64_t block = 0; block < 40; block++)
            write_block(block_key(generation, block));
        assert_int_equal(fs_wait_checkpoint(&fs), 0);
        for (uint64_t block = 0; block < 40; block++)
            assert_int_equal(item_is_external(store_item(store, block_key(generation, block))),
                             block * BLOCK_BYTES >= 64 * KIB);
    }
}

TEST(test_random_writes_to_a_large_file_cost_the_device_under_three_times_their_size)
{
    const uint64_t blocks = 5 * (uint64_t)SHORT_LOG_BLOCKS;
    struct random random = {1};
    make_store(0, SHORT_LOG_BLOCKS, 256 * MIB);
    for (uint64_t block = 0; block < blocks; block++)
        write_block(block_key(0, block));
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    const uint64_t before = sim_counters(sim).blocks_written;
    const uint64_t writes = 2 * (uint64_t)SHORT_LOG_BLOCKS;
    for (uint64_t i = 0; i < writes; i++) {
        write_block(block_key(0, random_below(&random, blocks)));
        fs_step(&fs);
        dev_poll(sim_dev(sim), false);
    }
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    assert_in_range(sim_counters(sim).blocks_written - before, writes, 3 * writes);
}

/* ---- Long ranges ---- */

struct clearing {
    uint64_t blocks;
    uint64_t deletions; /* in all its attempts */
};

static int clear_blocks(const struct fs_call *call, void *context)
{
    struct clearing *clearing = context;
    const struct stream stream = {.txn = call->txn,
                                  .base = key_make(FIRST_OBJECT, KEY_DATA, 0),
                                  .blocks = &(uint64_t){clearing->blocks}};
    const int rc = stream_clear(stream, BLOCK_BYTES, STREAM_BYTES_MAX);
    clearing->deletions += clearing->blocks - *stream.blocks;
    return rc;
}

TEST(test_truncating_a_cold_file_does_not_start_over_at_each_segment)
{
    struct clearing clearing = {.blocks = 100 * (uint64_t)CELL_BLOCKS};
    const struct key first = key_make(FIRST_OBJECT, KEY_DATA, 0);
    make_store(0, LONG_LOG_BLOCKS, TINY_MEMORY);
    assert_int_equal(
        fixture_call(&fs, reserve_more, &(struct key_range){first, {first.hi, clearing.blocks}}),
        0);
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    crash();
    assert_int_equal(fixture_call(&fs, clear_blocks, &clearing), 0);
    assert_in_range(clearing.deletions, clearing.blocks - 1, 3 * clearing.blocks);
}

/* ---- Metadata in memory ---- */

static bool exceeds_share(const struct btree *tree)
{
    return tree->nodes * BTREE_NODE_MEMORY_BYTES > TINY_MEMORY / 8;
}

TEST(test_descriptors_and_table_nodes_are_evicted)
{
    make_store(CELLS_MAX, RIG_LOG_BLOCKS, TINY_MEMORY);
    assert_true(exceeds_share(&ckpt->table));
    crash();
    for (uint32_t cell = 0; cell < CELLS_MAX; cell++) {
        assert_int_equal(fixture_call(&fs, check_cell, &cell), 0);
        assert_false(exceeds_share(&ckpt->table));
        assert_in_range(ckpt_memory(ckpt), 0, TINY_MEMORY);
    }
    uint64_t descriptors = 0;
    for (struct keymap_node *node = keymap_first(&store->segments); node; node = keymap_next(node))
        descriptors++;
    assert_in_range(descriptors, 1, ckpt->segments / 10);
}

TEST(test_nodes_of_the_free_space_tree_are_evicted)
{
    make_store(CELLS_MAX, RIG_LOG_BLOCKS, TINY_MEMORY);
    assert_true(exceeds_share(&ckpt->space.tree));
    update_durably(0, 1);
    assert_false(exceeds_share(&ckpt->space.tree));
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
}

TEST(test_nodes_of_the_log_index_are_evicted)
{
    make_store(CELLS, LONG_LOG_BLOCKS, 64 * MIB);
    for (uint32_t pass = 0; pass < 200; pass++) {
        for (uint32_t cell = 0; cell < CELLS; cell++)
            update(cell);
        assert_int_equal(fs_wait_flush(&fs), 0);
    }
    ckpt->checkpoint_wanted = true;
    assert_int_equal(fs_wait(&fs, attempt_checkpoints, &(uint64_t){ckpt->checkpoints}), 0);
    assert_true(exceeds_share(&ckpt->index));
    update_durably(0, 100);
    ckpt->memory_limit = TINY_MEMORY;
    crash();
    assert_int_equal(store->dirty_count, CELLS);
    fs_step(&fs);
    assert_false(exceeds_share(&ckpt->index));
    assert_cells_intact(10);
}

#define CASE(test) cmocka_unit_test_teardown(test, drop_store)

int main(void)
{
    const struct CMUnitTest tests[] = {
        CASE(test_checkpoints_take_the_most_updated_segment_and_leave_older_ones),
        CASE(test_a_long_chain_is_cut_though_its_segment_has_gone_cold),
        CASE(test_a_chain_stays_bounded_when_every_mount_crashes_early),
        CASE(test_a_chain_stays_bounded_when_rounds_only_find_its_segment_absent),
        CASE(test_segments_that_age_together_are_not_all_written_together),
        CASE(test_chains_that_grow_together_are_not_all_cut_together),
        CASE(test_a_crash_during_a_long_checkpoint_keeps_the_finished_rounds),
        CASE(test_a_writer_that_outruns_checkpoints_waits_in_small_steps),
        CASE(test_a_writer_that_outruns_checkpoints_leaves_a_bounded_tail_to_mount),
        CASE(test_a_store_that_has_grown_and_filled_keeps_its_reserve_for_the_next_mount),
        CASE(test_scattered_updates_on_a_full_store_leave_room_to_rewrite_the_log_index),
        CASE(test_a_checkpoint_moves_out_the_blocks_of_a_large_file_and_none_of_a_small_one),
        CASE(test_random_writes_to_a_large_file_cost_the_device_under_three_times_their_size),
        CASE(test_truncating_a_cold_file_does_not_start_over_at_each_segment),
        CASE(test_descriptors_and_table_nodes_are_evicted),
        CASE(test_nodes_of_the_free_space_tree_are_evicted),
        CASE(test_nodes_of_the_log_index_are_evicted),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
