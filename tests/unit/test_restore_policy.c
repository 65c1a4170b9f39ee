/* What a restart reads, and in which order. */
#include "fs/file.h"
#include "fs/path.h"
#include "tests/sim/rig.h"
#include "tests/unit/fsck_fixture.h"

enum {
    DEVICE_BLOCKS = 1 << 18,
    LOG_BLOCKS = 1024,
    FILES = 120,
    SPAN_BLOCKS = 256, /* what one segment holds of a file, at most */
    BIG_BLOCKS = 4096,
    HOT_USES = 100,
};

#define AMPLE_MEMORY (1024 * MIB)
#define ONE_READ_MEMORY (15 * MIB) /* the background restore affords one read at a time */

static struct sim *sim;
static struct fs fs;
static const struct ckpt *const ckpt = &fs.engine.ckpt;
static uint64_t inos[FILES];

static void start_store(uint64_t blocks, uint64_t log_blocks)
{
    sim = rig_format(blocks, log_blocks, 1);
    fixture_open(&fs, sim);
}

static int end_store(void **state)
{
    (void)state;
    fs_close(&fs);
    dev_close(sim_dev(sim));
    return 0;
}

/* Cuts the power once every commit is durable, and mounts again. The device counts from zero. */
static void restart(enum recovery_mode recovery, uint64_t memory_bytes)
{
    assert_int_equal(fs_wait_flush(&fs), 0);
    struct sim *survivor = sim_clone(sim, SIM_POWER_CUT_DROP_ALL, fs.engine.wal.head);
    end_store(NULL);
    sim = survivor;
    const struct settings settings = {.recovery = recovery, .memory_bytes = memory_bytes};
    struct error error;
    rig_require(fs_open(&fs, sim_dev(sim), &settings, &(struct engine_start){.nonce = 2}, &error),
                &error);
}

/* One turn of the driver's loop. */
static void turn(void)
{
    fs.engine.volume.now_ns += NS_PER_MS / 10;
    fs_step(&fs);
    dev_poll(sim_dev(sim), false);
}

struct access {
    uint64_t ino;
    uint64_t block;
    uint64_t bytes;
    bool writes;
};

static int perform(const struct fs_call *call, void *context)
{
    static uint8_t bytes[SPAN_BLOCKS * BLOCK_BYTES];
    struct access access = *(const struct access *)context;
    struct inode inode;
    const int rc = inode_load(call, access.ino, &inode);
    if (rc < 0 || !access.writes)
        return rc ?: fs_read(call, &inode, access.block * BLOCK_BYTES, bytes, &access.bytes);
    memset(bytes, (int)(fs.engine.wal.totals.seq % 255 + 1), (size_t)access.bytes);
    return fs_write(call, &inode, access.block * BLOCK_BYTES, bytes, access.bytes);
}

static void read_blocks(uint64_t ino, uint64_t block, uint64_t count)
{
    struct access access = {ino, block, count * BLOCK_BYTES, false};
    assert_int_equal(fixture_call(&fs, perform, &access), 0);
}

static void write_bytes(uint64_t ino, uint64_t block, uint64_t bytes)
{
    assert_int_equal(fixture_call(&fs, perform, &(struct access){ino, block, bytes, true}), 0);
    assert_int_equal(fs_wait_flush(&fs), 0);
}

/* Each has a byte of data, and so much reserved that no two inodes share a segment. */
static void make_files(uint32_t count)
{
    for (uint32_t i = 0; i < count; i++) {
        char path[16];
        (void)snprintf(path, sizeof(path), "%u", i);
        assert_int_equal(fixture_write(&fs, path, 1), 0);
        inos[i] = fs.engine.next_id - 1;
        assert_int_equal(fixture_reserve(&fs, path, BLOCK_BYTES, SPAN_BLOCKS), 0);
    }
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
}

static int with_files(void **state)
{
    (void)state;
    start_store(DEVICE_BLOCKS, UINT64_C(4) * LOG_BLOCKS);
    make_files(FILES);
    return 0;
}

static void fill_first_file(uint64_t blocks)
{
    for (uint64_t block = 0; block < blocks; block += SPAN_BLOCKS)
        write_bytes(inos[0], block, (size_t)SPAN_BLOCKS * BLOCK_BYTES);
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
}

/* Leaves the file's inode in memory, and none of its data. */
static int with_big_file(void **state)
{
    (void)state;
    start_store(DEVICE_BLOCKS, LOG_BLOCKS);
    make_files(1);
    fill_first_file(BIG_BLOCKS);
    restart(RECOVERY_LAZY, AMPLE_MEMORY);
    read_blocks(inos[0], 0, 0);
    return 0;
}

static bool is_absent(uint32_t file)
{
    const struct segment *segment = store_find(&fs.engine.store, inode_key(inos[file]));
    return !segment || segment->state == SEGMENT_ABSENT;
}

/* ---- The background restore ---- */

TEST(test_the_background_restore_keeps_many_reads_in_flight)
{
    restart(RECOVERY_BACKGROUND, AMPLE_MEMORY);
    uint64_t most = 0;
    while (ckpt_is_restoring(ckpt)) {
        turn();
        most = max_u64(most, sim_counters(sim).outstanding);
    }
    assert_in_range(most, 16, FILES);
    assert_int_equal(fs.engine.store.resident_count, ckpt->segments);
}

TEST(test_beside_commits_the_background_restore_takes_a_third_of_the_time_at_most)
{
    restart(RECOVERY_BACKGROUND, AMPLE_MEMORY);
    uint64_t turns = 0;
    uint64_t restoring = 0;
    for (; ckpt->restored<FILES / 2; turns += restoring> 0) {
        assert_int_equal(fixture_call(&fs, perform, &(struct access){inos[0], 0, 1, true}), 0);
        fs.engine.volume.now_ns += NS_PER_MS / 10;
        fs_step(&fs);
        assert_in_range(ckpt->background.restores, 0, 1);
        restoring += ckpt->background.restores;
        dev_poll(sim_dev(sim), false);
    }
    assert_in_range(restoring, FILES / 4, turns / 3);
    for (turns = 0; ckpt_is_restoring(ckpt); turns++)
        turn();
    assert_in_range(turns, 1, 200 + FILES);
}

TEST(test_a_demand_overtakes_the_background_restore)
{
    for (uint32_t file = FILES - 8; file < FILES; file++) {
        restart(RECOVERY_BACKGROUND, AMPLE_MEMORY);
        while (ckpt->background.restores < 16 && ckpt_is_restoring(ckpt))
            turn();
        assert_true(is_absent(file));
        const uint64_t begun = ckpt->restored + ckpt->background.restores;
        read_blocks(inos[file], 0, 1);
        /* Its own, and one that may have begun while it read the table. */
        assert_in_range(ckpt->restored + ckpt->background.restores - begun, 1, 2);
        assert_true(ckpt->background.active);
    }
}

TEST(test_no_background_restore_begins_while_a_demand_is_in_flight)
{
    restart(RECOVERY_BACKGROUND, AMPLE_MEMORY);
    while (ckpt->restored < FILES / 4 && ckpt_is_restoring(ckpt))
        turn();
    volume_drain(&fs.engine.volume);
    /* Below the level of calls, each of which slows the background restore anyway. */
    struct segment *segment;
    for (;;) {
        assert_int_equal(store_use(&fs.engine.store, inode_key(inos[FILES - 2]), &segment),
                         -E_WAIT);
        if (!is_absent(FILES - 2))
            break;
        volume_drain(&fs.engine.volume);
    }
    const uint64_t begun = ckpt->restored + ckpt->background.restores;
    for (uint32_t i = 0; i < 1000; i++) { /* the device takes its time over the demand */
        fs.engine.volume.now_ns += NS_PER_MS;
        fs_step(&fs);
    }
    assert_int_equal(ckpt->restored + ckpt->background.restores, begun);
    assert_true(ckpt->background.active);
}

/* Crashes, and sees the two files come back first and second, against the order of their keys. */
static void assert_restored_first(uint32_t hottest, uint32_t second)
{
    restart(RECOVERY_BACKGROUND, ONE_READ_MEMORY);
    while (is_absent(hottest) && ckpt_is_restoring(ckpt))
        turn();
    assert_true(is_absent(second));
    while (is_absent(second) && ckpt_is_restoring(ckpt))
        turn();
    uint32_t begun = 0;
    for (uint32_t file = 1; file < FILES; file++) /* file 0 lies beside the busy root */
        begun += !is_absent(file);
    assert_int_equal(begun, 2);
}

static void heat_two_files(bool writes)
{
    for (uint32_t i = 0; i < 5 * HOT_USES; i++) {
        const uint64_t ino = inos[i < HOT_USES ? FILES / 2 : FILES - 2];
        if (writes)
            write_bytes(ino, 0, 1);
        else
            read_blocks(ino, 0, 1);
    }
}

TEST(test_the_most_written_segments_are_restored_first)
{
    heat_two_files(true);
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    assert_restored_first(FILES - 2, FILES / 2);
}

TEST(test_the_most_read_segments_are_restored_first)
{
    heat_two_files(false);
    for (uint32_t round = 0; round < 4; round++) {
        write_bytes(inos[0], 0, 1);
        assert_int_equal(fs_wait_checkpoint(&fs), 0);
    }
    assert_restored_first(FILES - 2, FILES / 2);
}

TEST(test_heat_survives_a_crash_though_nothing_was_written)
{
    for (uint32_t minute = 0; minute < 5; minute++) {
        heat_two_files(false);
        fs.engine.volume.now_ns += 60 * NS_PER_S;
        for (uint32_t i = 0; i < 8 || ckpt->current.phase != CHECKPOINT_IDLE; i++)
            turn();
    }
    assert_restored_first(FILES - 2, FILES / 2);
}

TEST(test_hot_segments_are_restored_before_cold_ones_that_are_dirty)
{
    heat_two_files(true);
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    for (uint32_t file = 0; file < FILES; file++)
        write_bytes(inos[file], 0, 1);
    assert_restored_first(FILES - 2, FILES / 2);
}

/* ---- Read-ahead ---- */

static uint64_t blocks_read_for(uint64_t block, uint64_t count)
{
    const uint64_t before = sim_counters(sim).blocks_read;
    read_blocks(inos[0], block, count);
    volume_drain(&fs.engine.volume);
    return sim_counters(sim).blocks_read - before;
}

TEST(test_a_sequential_reader_seldom_waits_for_the_device)
{
    uint64_t waits = 0;
    for (uint64_t block = 0; block < BIG_BLOCKS; block++)
        waits += blocks_read_for(block, 1) > 0;
    assert_in_range(waits, 1, BIG_BLOCKS / SPAN_BLOCKS / 2); /* not even once a segment */
    assert_in_range(sim_counters(sim).blocks_read, BIG_BLOCKS, BIG_BLOCKS + BIG_BLOCKS / 10);
}

TEST(test_a_random_read_restores_one_segment_and_reads_little_of_it)
{
    for (uint64_t nth = 1; nth < 8; nth++) {
        const uint64_t restored = ckpt->restored;
        assert_in_range(blocks_read_for(nth * 3 % 8 * 500, 1), 1, 24);
        assert_int_equal(ckpt->restored, restored + 1);
    }
}

TEST(test_a_random_read_of_many_blocks_is_not_taken_for_a_sequential_reader)
{
    /* As much as the kernel asks for at once. */
    assert_in_range(blocks_read_for(BIG_BLOCKS / 4, 32), 32, 32 + SPAN_BLOCKS + 32);
}

/* ---- Mounting ---- */

struct shape {
    uint32_t files;
    uint64_t data_blocks;
    uint64_t device_blocks;
    uint64_t log_blocks; /* over half of which is in use */
};

/* Up to the first read and durable commit. Every shape crashes with the same unindexed tail. */
static uint64_t blocks_read_by_restart(struct shape shape)
{
    start_store(shape.device_blocks, shape.log_blocks);
    make_files(shape.files);
    fill_first_file(shape.data_blocks);
    const struct wal *wal = &fs.engine.wal;
    for (uint32_t i = 0; wal->head - wal->start < shape.log_blocks / 2; i++)
        write_bytes(inos[1 + i % (shape.files - 2)], 0, 1);
    const uint64_t cut = wal->head;
    while (wal->indexed < cut) {
        fs.engine.ckpt.checkpoint_wanted = ckpt->current.phase == CHECKPOINT_IDLE;
        turn();
    }
    for (uint32_t i = 0; i < 4; i++)
        write_bytes(inos[1], 0, 1);

    restart(RECOVERY_BACKGROUND, AMPLE_MEMORY);
    assert_int_equal(ckpt->restored, 0);
    assert_true(wal->head - wal->start > shape.log_blocks / 2);
    read_blocks(inos[shape.files - 1], 0, 1);
    write_bytes(inos[shape.files - 1], 0, 1);
    const uint64_t blocks = sim_counters(sim).blocks_read;
    end_store(NULL);
    return blocks;
}

TEST(test_a_restart_reads_no_more_for_more_files_data_free_space_or_log)
{
    const struct shape small = {FILES / 10, SPAN_BLOCKS, DEVICE_BLOCKS, LOG_BLOCKS / 2};
    struct shape larger[] = {small, small, small, small};
    larger[0].files *= 10;
    larger[1].data_blocks *= 10;
    larger[2].device_blocks *= 100;
    larger[3].log_blocks *= 10;
    const uint64_t blocks = blocks_read_by_restart(small);
    for (size_t i = 0; i < ARRAY_COUNT(larger); i++) /* the trees may be a level deeper */
        assert_in_range(blocks_read_by_restart(larger[i]), 1, blocks + 8);
}

#define ON(set_up, test) cmocka_unit_test_setup_teardown(test, set_up, end_store)

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON(with_files, test_the_background_restore_keeps_many_reads_in_flight),
        ON(with_files,
           test_beside_commits_the_background_restore_takes_a_third_of_the_time_at_most),
        ON(with_files, test_a_demand_overtakes_the_background_restore),
        ON(with_files, test_no_background_restore_begins_while_a_demand_is_in_flight),
        ON(with_files, test_the_most_written_segments_are_restored_first),
        ON(with_files, test_the_most_read_segments_are_restored_first),
        ON(with_files, test_heat_survives_a_crash_though_nothing_was_written),
        ON(with_files, test_hot_segments_are_restored_before_cold_ones_that_are_dirty),
        ON(with_big_file, test_a_sequential_reader_seldom_waits_for_the_device),
        ON(with_big_file, test_a_random_read_restores_one_segment_and_reads_little_of_it),
        ON(with_big_file, test_a_random_read_of_many_blocks_is_not_taken_for_a_sequential_reader),
        cmocka_unit_test(test_a_restart_reads_no_more_for_more_files_data_free_space_or_log),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
