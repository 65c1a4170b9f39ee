/* The redo log: which commits share a write, and what a scan finds. */
#include "wal/scan.h"

#include "tests/unit/bare.h"
#include "wal/reader.h"

static struct bare bare;
static struct wal wal;

static int set_up(void **state)
{
    (void)state;
    bare = bare_open();
    wal_init(&wal, &bare.volume, &(struct super){.log_blocks = SUPER_LOG_BLOCKS_MIN}, 1);
    wal.delay_ns = NS_PER_MS;
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    wal_destroy(&wal);
    dev_close(bare.volume.dev);
    return 0;
}

static void commit(uint32_t values)
{
    static const uint8_t value[BLOCK_BYTES];
    const struct record put = {.type = RECORD_PUT, .bytes = value, .length = BLOCK_BYTES};
    assert_int_equal(wal_reserve(&wal, (uint64_t)values * record_bytes(&put)), 0);
    for (uint32_t i = 0; i < values; i++)
        wal_append(&wal, &put);
    wal_commit(&wal, &(struct totals){.seq = wal.totals.seq + 1});
}

static void flush(void)
{
    wal_want(&wal);
    while (wal.durable_seq < wal.totals.seq) {
        wal_step(&wal);
        volume_drain(&bare.volume);
    }
}

static int count_bytes(void *context, const uint8_t *block, const struct wal_header *header)
{
    struct wal_cursor cursor = wal_cursor_make(block, header, &bare.volume.rollbacks);
    for (struct record record; wal_cursor_next(&cursor, &record);)
        *(uint64_t *)context += record.length;
    return cursor.in.failed ? -EUCLEAN : 0;
}

/* Scans from the log's start, and expects this result and this many values. */
static struct wal_scan scan_for(int expected, uint64_t values)
{
    uint64_t bytes = 0;
    struct wal_scan scan = {.visit = count_bytes, .context = &bytes};
    assert_int_equal(wal_scan(&wal, wal.start, &scan), expected);
    assert_int_equal(bytes, values * BLOCK_BYTES);
    scan.context = NULL;
    return scan;
}

TEST(test_commits_that_arrive_during_a_write_share_the_next_one)
{
    commit(1);
    assert_int_equal(wal_step(&wal), NS_PER_MS);
    assert_int_equal(sim_counters(bare.sim).writes, 0);
    bare.volume.now_ns = NS_PER_MS;
    for (uint32_t i = 0; i < 5; i++) {
        wal_step(&wal);
        commit(1);
    }
    assert_int_equal(wal.durable_seq, 0);
    flush();
    assert_int_equal(sim_counters(bare.sim).sync_writes, 2);
    assert_int_equal(wal.group_commits_max, 5);
}

static void commit_and_await(uint32_t callers)
{
    for (uint32_t i = 0; i < callers; i++) {
        commit(1);
        wal_await(&wal, wal.totals.seq);
        wal_await(&wal, wal.totals.seq); /* as a parked request does at each retry */
    }
}

/* Fails unless the write starts at once. */
static void write_lasting(uint64_t ns)
{
    assert_int_equal(wal_step(&wal), UINT64_MAX);
    bare.volume.now_ns += ns;
    volume_drain(&bare.volume);
    assert_int_equal(wal.durable_seq, wal.totals.seq);
}

TEST(test_a_lone_caller_never_waits_for_company)
{
    for (uint32_t unawaited = 3; unawaited-- > 0;) {
        for (uint32_t i = 0; i < unawaited; i++)
            commit(1);
        commit_and_await(1);
        write_lasting(100 * NS_PER_US);
    }
}

TEST(test_a_write_waits_until_the_last_ones_callers_are_back)
{
    commit_and_await(3);
    write_lasting(100 * NS_PER_US);
    commit_and_await(2);
    assert_int_equal(wal_step(&wal), 200 * NS_PER_US);
    commit_and_await(1);
    write_lasting(100 * NS_PER_US);
    commit_and_await(1);
    wal_want(&wal);
    write_lasting(100 * NS_PER_US);
}

TEST(test_callers_who_stay_away_are_waited_for_briefly_and_once)
{
    commit_and_await(3);
    write_lasting(NS_PER_S);
    commit_and_await(1);
    bare.volume.now_ns = wal_step(&wal);
    assert_in_range(bare.volume.now_ns, NS_PER_S + 1, NS_PER_S + NS_PER_MS / 2);
    write_lasting(NS_PER_S);
    commit_and_await(1);
    write_lasting(NS_PER_S);
}

TEST(test_groups_of_every_size_are_found_again_as_the_ring_wraps)
{
    for (uint32_t values = 0; values < 70; values++) {
        wal.start = wal.head;
        commit(values);
        flush();
        const struct wal_scan scan = scan_for(0, values);
        assert_true(scan.end == wal.head && !scan.torn && scan.mended == 0);
    }
    assert_true(wal.head > 5 * wal.blocks);
}

TEST(test_the_ring_is_never_overrun)
{
    assert_int_equal(wal_reserve(&wal, wal.blocks / 2 * BLOCK_BYTES), -ENOSPC);
    while (wal_reserve(&wal, 11 * (uint64_t)BLOCK_BYTES) == 0)
        commit(10);
    assert_in_range(wal.head, wal.blocks - 15 - WAL_RUN_BLOCKS, wal.blocks - WAL_RUN_BLOCKS);
    flush();
    scan_for(0, wal.totals.seq * 10);
}

static void expect_any_bad_block_rebuilt(uint64_t values)
{
    for (uint64_t position = wal.start; position < wal.head; position++) {
        bare_spoil(&bare, wal_device_block(&wal, position));
        assert_int_equal(scan_for(0, values).mended, 1);
        bare_spoil(&bare, wal_device_block(&wal, position));
    }
}

TEST(test_any_one_bad_block_of_the_newest_group_is_rebuilt)
{
    commit(40);
    flush();
    expect_any_bad_block_rebuilt(40);
}

TEST(test_a_broken_group_is_torn_if_it_is_last_and_damage_otherwise)
{
    commit(3);
    flush();
    bare_spoil(&bare, wal_device_block(&wal, 0));
    bare_spoil(&bare, wal_device_block(&wal, 1));
    assert_true(scan_for(0, 0).torn);
    commit(1);
    flush();
    scan_for(-EBADMSG, 0);
}

static void expect_success(void *context, int result)
{
    (void)context;
    assert_int_equal(result, 0);
}

TEST(test_a_lost_write_does_not_bring_back_a_block_of_a_torn_group)
{
    commit(3);
    flush();
    bare_spoil(&bare, wal_device_block(&wal, 0));
    bare_spoil(&bare, wal_device_block(&wal, 1));
    wal_destroy(&wal);
    wal_init(&wal, &bare.volume, &(struct super){.log_blocks = SUPER_LOG_BLOCKS_MIN}, 2);
    assert_int_equal(wal_scan(&wal, 0, &(struct wal_scan){.heal = true}), 0);

    uint64_t position = 2;
    uint8_t before[BLOCK_BYTES];
    sim_peek(bare.sim, wal_device_block(&wal, position), before);
    commit(5);
    flush();
    sim_poke(bare.sim, wal_device_block(&wal, position), before);

    struct wal_reader *reader;
    assert_int_equal(
        wal_reader_start(&wal, &(struct numbers){&position, 1, 1}, expect_success, NULL, &reader),
        0);
    volume_drain(&bare.volume);
    wal_reader_free(reader);
    assert_int_equal(bare.volume.blocks_repaired, 1);
}

TEST(test_a_long_stretch_of_junk_is_not_taken_for_the_end)
{
    while (wal.head < 3 * (uint64_t)WAL_SCAN_REACH) {
        commit(5);
        flush();
    }
    for (uint64_t position = 0; position < 2 * (uint64_t)WAL_SCAN_REACH; position++)
        bare_spoil(&bare, wal_device_block(&wal, position));
    scan_for(-EBADMSG, 0);
}

TEST(test_a_read_error_that_passes_is_not_taken_for_the_end)
{
    commit(1);
    flush();
    sim_fail_calls(bare.sim, 1, 4, -EIO);
    scan_for(-EIO, 0);
    scan_for(0, 1);
}

static int set_up_deferring(void **state)
{
    set_up(state);
    wal.may_defer = true;
    return 0;
}

static void end_run(void)
{
    for (uint64_t goal = 0; wal_flush(&wal, &goal) == -E_WAIT; volume_drain(&bare.volume))
        wal_step(&wal);
}

TEST(test_a_steady_lone_caller_writes_one_block_a_commit_and_a_sixteenth_more)
{
    for (uint32_t i = 0; i < 10 * WAL_RUN_BLOCKS; i++) {
        commit(0);
        flush();
        bare.volume.now_ns += 10 * NS_PER_US;
    }
    assert_int_equal(sim_counters(bare.sim).sync_writes, 10 * WAL_RUN_BLOCKS);
    assert_int_equal(wal.blocks_written, 10 * (WAL_RUN_BLOCKS + 1));
}

TEST(test_a_commit_after_a_pause_brings_its_own_parity)
{
    bare.volume.now_ns = NS_PER_S;
    commit(0);
    flush();
    assert_int_equal(wal_step(&wal), UINT64_MAX);
    assert_int_equal(scan_for(0, 0).run.blocks, 0);
}

TEST(test_parity_follows_within_the_delay_and_then_nothing_is_written)
{
    commit(1);
    flush();
    assert_int_equal(scan_for(0, 1).run.blocks, 2);
    bare.volume.now_ns = NS_PER_MS / 4;
    commit(1); /* nobody waits for it, and it does not put the parity off */
    bare.volume.now_ns = wal_step(&wal);
    assert_int_equal(bare.volume.now_ns, NS_PER_MS);
    write_lasting(1);
    assert_int_equal(scan_for(0, 2).run.blocks, 0);

    commit(1);
    flush();
    bare.volume.now_ns = wal_step(&wal);
    assert_int_equal(bare.volume.now_ns, 2 * NS_PER_MS + 1);
    write_lasting(NS_PER_S);
    assert_int_equal(wal_step(&wal), UINT64_MAX);
    assert_int_equal(sim_counters(bare.sim).sync_writes, 4);
    expect_any_bad_block_rebuilt(3);
}

TEST(test_any_one_bad_block_is_rebuilt_wherever_a_run_meets_the_next_group)
{
    for (uint32_t carried = 1; carried < WAL_RUN_BLOCKS; carried++) {
        for (uint32_t values = 0; values < 36; values += 1 + values / 18 * 4) {
            wal.start = wal.head;
            for (uint32_t i = 0; i < carried; i++) {
                commit(0);
                flush();
            }
            commit(values);
            flush();
            end_run();
            expect_any_bad_block_rebuilt(values);
        }
    }
}

TEST(test_a_full_ring_has_room_for_the_parity_that_it_owes)
{
    commit(0);
    end_run(); /* or the ring would fill just as a run ends */
    while (wal_reserve(&wal, 0) == 0) {
        commit(0);
        flush();
    }
    assert_true(wal.carried > 0);
    end_run();
    assert_true(wal.head + WAL_RUN_BLOCKS - 1 <= wal.blocks);
    expect_any_bad_block_rebuilt(0);
}

TEST(test_a_bad_block_without_parity_is_damage_if_a_later_group_is_there)
{
    for (uint32_t i = 0; i < 2; i++) {
        commit(1);
        flush();
    }
    bare_spoil(&bare, wal_device_block(&wal, 1));
    scan_for(-EBADMSG, 0);
}

TEST(test_one_failed_read_does_not_drop_a_group_that_has_no_parity)
{
    commit(0);
    flush();
    sim_fail_calls(bare.sim, 1, 2, -EIO); /* the window's read, and then its first block's */
    assert_int_equal(scan_for(0, 0).end, 1);
}

#define DEFERRING_TEST(name) cmocka_unit_test_setup_teardown(name, set_up_deferring, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        DEFERRING_TEST(test_a_steady_lone_caller_writes_one_block_a_commit_and_a_sixteenth_more),
        DEFERRING_TEST(test_a_commit_after_a_pause_brings_its_own_parity),
        DEFERRING_TEST(test_parity_follows_within_the_delay_and_then_nothing_is_written),
        DEFERRING_TEST(test_any_one_bad_block_is_rebuilt_wherever_a_run_meets_the_next_group),
        DEFERRING_TEST(test_a_full_ring_has_room_for_the_parity_that_it_owes),
        DEFERRING_TEST(test_a_bad_block_without_parity_is_damage_if_a_later_group_is_there),
        DEFERRING_TEST(test_one_failed_read_does_not_drop_a_group_that_has_no_parity),
        cmocka_unit_test_setup_teardown(test_commits_that_arrive_during_a_write_share_the_next_one,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_a_lone_caller_never_waits_for_company, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(test_a_write_waits_until_the_last_ones_callers_are_back,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_callers_who_stay_away_are_waited_for_briefly_and_once,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_groups_of_every_size_are_found_again_as_the_ring_wraps,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_the_ring_is_never_overrun, set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_any_one_bad_block_of_the_newest_group_is_rebuilt,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(
            test_a_broken_group_is_torn_if_it_is_last_and_damage_otherwise, set_up, tear_down),
        cmocka_unit_test_setup_teardown(
            test_a_lost_write_does_not_bring_back_a_block_of_a_torn_group, set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_a_long_stretch_of_junk_is_not_taken_for_the_end,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_a_read_error_that_passes_is_not_taken_for_the_end,
                                        set_up, tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
