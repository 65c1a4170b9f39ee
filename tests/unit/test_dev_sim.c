/* The simulator must reach every state that dev.h allows, and no other. */
#include "base/util.h"
#include "tests/simdev/sim.h"
#include "tests/unit/dev_io.h"

#include <errno.h>
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>

enum {
    BLOCKS = 64,
    SEEDS = 300
};

/* What blocks that were written with the bytes 1 and 2 can hold, as a set. */
enum {
    ZEROS = 1 << 0,
    ONES = 1 << 1,
    TWOS = 1 << 2,
    TORN = 1 << 3
};

static struct sim *sim;
static struct dev *dev;

static int set_up(void **state)
{
    (void)state;
    sim = sim_create(BLOCKS, 1);
    dev = sim_dev(sim);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    dev_close(dev);
    return 0;
}

static void restart(uint64_t seed)
{
    dev_close(dev);
    sim = sim_create(BLOCKS, seed);
    dev = sim_dev(sim);
}

static void write_block(enum dev_opcode opcode, uint64_t block, uint8_t fill)
{
    assert_int_equal(io_run(dev, opcode, block, 1, fill), 0);
}

static int content(const struct sim *device, uint64_t block)
{
    uint8_t data[BLOCK_BYTES];
    sim_peek(device, block, data);
    for (size_t at = 0; at < BLOCK_BYTES; at += SIM_SECTOR_BYTES)
        assert_in_range(io_fill_of(data + at, SIM_SECTOR_BYTES), 0, 2);
    const int fill = io_fill_of(data, BLOCK_BYTES);
    return fill == IO_MIXED ? TORN : 1 << fill;
}

static int outcomes(const struct sim *device, enum sim_crash crash, uint64_t block)
{
    int seen = 0;
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct sim *clone = sim_clone(device, crash, seed);
        seen |= content(clone, block);
        dev_close(sim_dev(clone));
    }
    return seen;
}

static void test_a_power_cut_drops_or_tears_unflushed_writes_by_sector(void **state)
{
    (void)state;
    write_block(DEV_WRITE, 5, 1);
    write_block(DEV_WRITE, 5, 2);
    assert_int_equal(outcomes(sim, SIM_POWER_CUT, 5), ZEROS | ONES | TWOS | TORN);
    assert_int_equal(outcomes(sim, SIM_POWER_CUT, 6), ZEROS);
    assert_int_equal(outcomes(sim, SIM_POWER_CUT_DROP_ALL, 5), ZEROS);
    assert_int_equal(outcomes(sim, SIM_POWER_CUT_KEEP_ALL, 5), TWOS);
    assert_int_equal(io_read_fill(dev, 5, 1), 2);
    assert_int_equal(io_run(dev, DEV_FLUSH, 0, 0, 0), 0);
    assert_int_equal(outcomes(sim, SIM_POWER_CUT, 5), TWOS);
}

static void test_a_power_cut_can_keep_a_later_write_without_an_earlier_one(void **state)
{
    (void)state;
    write_block(DEV_WRITE, 1, 1);
    write_block(DEV_WRITE, 2, 2);
    bool overtaken = false;
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct sim *clone = sim_clone(sim, SIM_POWER_CUT, seed);
        overtaken |= content(clone, 1) == ZEROS && content(clone, 2) == TWOS;
        assert_int_equal(sim_counters(clone).unflushed, 0);
        dev_close(sim_dev(clone));
    }
    assert_true(overtaken);
}

static void test_a_synchronous_write_is_durable_once_complete_and_only_for_itself(void **state)
{
    (void)state;
    write_block(DEV_WRITE, 1, 1);
    write_block(DEV_WRITE, 2, 1);
    struct io io;
    io_start(&io, dev, DEV_WRITE_SYNC, 2, 1, 2);
    assert_int_equal(outcomes(sim, SIM_POWER_CUT, 2), ZEROS | ONES | TWOS | TORN);
    assert_int_equal(io_finish(&io, dev), 0);
    assert_int_equal(outcomes(sim, SIM_POWER_CUT, 2), TWOS);
    assert_int_equal(outcomes(sim, SIM_POWER_CUT, 1), ZEROS | ONES | TORN);
}

static void test_a_flush_does_not_cover_a_write_that_was_in_flight(void **state)
{
    (void)state;
    for (uint64_t seed = 0; seed < 20; seed++) {
        restart(seed);
        struct io io;
        io_start(&io, dev, DEV_WRITE, 1, 1, 1);
        assert_int_equal(io_run(dev, DEV_FLUSH, 0, 0, 0), 0);
        assert_int_equal(io_finish(&io, dev), 0);
        assert_int_equal(outcomes(sim, SIM_POWER_CUT_DROP_ALL, 1), ZEROS);
    }
}

static void test_a_kill_keeps_the_cache_for_a_later_power_cut_to_drop(void **state)
{
    (void)state;
    write_block(DEV_WRITE, 1, 1);
    struct io io;
    io_start(&io, dev, DEV_WRITE, 2, 1, 2);
    assert_int_equal(outcomes(sim, SIM_PROCESS_KILL, 1), ONES);
    assert_int_equal(outcomes(sim, SIM_PROCESS_KILL, 2), ZEROS | TWOS);
    struct sim *killed = sim_clone(sim, SIM_PROCESS_KILL, 1);
    assert_int_equal(outcomes(killed, SIM_POWER_CUT, 1), ZEROS | ONES | TORN);
    dev_close(sim_dev(killed));
    assert_int_equal(io_finish(&io, dev), 0);
}

static void test_a_clone_and_its_original_change_apart(void **state)
{
    (void)state;
    assert_int_equal(io_run(dev, DEV_WRITE_SYNC, 0, 2, 1), 0);
    struct sim *clone = sim_clone(sim, SIM_POWER_CUT, 1);
    assert_int_equal(io_run(sim_dev(clone), DEV_WRITE_SYNC, 0, 1, 2), 0);
    write_block(DEV_WRITE_SYNC, 1, 2);
    assert_int_equal(content(sim, 0), ONES);
    restart(1);
    assert_int_equal(content(clone, 0), TWOS);
    assert_int_equal(content(clone, 1), ONES);
    dev_close(sim_dev(clone));
}

static uint64_t history;

static void record_completion(struct dev_request *request, int result)
{
    history = history << 4 | (request->block + 1);
    io_done(request, result);
}

/* Eight completions, a nibble each in their order, and then the number of polls. */
static uint64_t history_of(uint64_t seed, bool with_clones)
{
    restart(seed);
    history = 0;
    struct io ios[8];
    for (size_t i = 0; i < ARRAY_COUNT(ios); i++) {
        io_start(&ios[i], dev, DEV_WRITE, i, 1, 1);
        ios[i].request.done = record_completion;
    }
    uint64_t polls = 0;
    for (; sim_counters(sim).outstanding > 0; polls++) {
        if (with_clones)
            dev_close(sim_dev(sim_clone(sim, SIM_POWER_CUT, polls)));
        dev_poll(dev, false);
    }
    for (size_t i = 0; i < ARRAY_COUNT(ios); i++)
        assert_int_equal(io_finish(&ios[i], dev), 0);
    return history << 8 | polls;
}

static void test_the_seed_alone_decides_the_order_and_timing_of_completions(void **state)
{
    (void)state;
    const uint64_t first = history_of(1, false);
    assert_true((first & 0xFF) > 1);
    assert_int_equal(history_of(1, true), first);
    assert_int_not_equal(history_of(2, false) >> 8, first >> 8);
}

static void test_only_the_chosen_calls_fail(void **state)
{
    (void)state;
    write_block(DEV_WRITE, 0, 1);
    sim_fail_calls(sim, 2, 2, -ENOSPC);
    assert_int_equal(io_read_fill(dev, 0, 1), 1);
    assert_int_equal(io_run(dev, DEV_FLUSH, 0, 0, 0), -ENOSPC);
    assert_int_equal(dev_resize(dev, BLOCKS + 1), -ENOSPC);
    assert_int_equal(io_run(dev, DEV_WRITE_SYNC, 1, 3, 1), 0);
    assert_int_equal(outcomes(sim, SIM_POWER_CUT_DROP_ALL, 0), ZEROS);
    const struct sim_counters counters = sim_counters(sim);
    const struct sim_counters expected = {.calls = 5,
                                          .reads = 1,
                                          .writes = 2,
                                          .sync_writes = 1,
                                          .flushes = 1,
                                          .blocks_read = 1,
                                          .blocks_written = 4,
                                          .failures = 2,
                                          .unflushed = 1};
    assert_memory_equal(&counters, &expected, sizeof(expected));
}

static void test_a_failed_write_leaves_anything(void **state)
{
    (void)state;
    sim_fail_calls(sim, 1, UINT64_MAX, -EIO);
    int seen = 0;
    for (uint64_t block = 0; block < BLOCKS; block++) {
        assert_int_equal(io_run(dev, DEV_WRITE_SYNC, block, 1, 1), -EIO);
        seen |= content(sim, block);
    }
    assert_int_equal(seen, ZEROS | ONES | TORN);
}

static void test_bad_blocks_outlive_a_crash_and_a_write_heals_an_unreadable_one(void **state)
{
    (void)state;
    write_block(DEV_WRITE, 3, 1);
    sim_set_health(sim, 3, SIM_BLOCK_UNREADABLE);
    sim_set_health(sim, 9, SIM_BLOCK_DEAD);
    struct dev *clone = sim_dev(sim_clone(sim, SIM_POWER_CUT_KEEP_ALL, 1));
    assert_int_equal(io_read_fill(clone, 2, 2), -EIO);
    assert_int_equal(io_read_fill(clone, 4, 5), 0);
    assert_int_equal(io_run(clone, DEV_WRITE, 3, 1, 2), 0);
    assert_int_equal(io_read_fill(clone, 3, 1), 2);
    assert_int_equal(io_run(clone, DEV_WRITE, 9, 1, 2), -EIO);
    assert_int_equal(io_read_fill(clone, 9, 1), -EIO);
    dev_close(clone);
}

static void test_damage_is_durable(void **state)
{
    (void)state;
    uint8_t data[BLOCK_BYTES];
    write_block(DEV_WRITE, 3, 1);
    sim_poke(sim, 3, memset(data, 2, sizeof(data)));
    assert_int_equal(outcomes(sim, SIM_POWER_CUT, 3), TWOS);
}

static void test_a_lying_device_makes_nothing_durable(void **state)
{
    (void)state;
    sim_set_lying(sim, true);
    write_block(DEV_WRITE_SYNC, 3, 1);
    assert_int_equal(io_run(dev, DEV_FLUSH, 0, 0, 0), 0);
    assert_int_equal(outcomes(sim, SIM_POWER_CUT_DROP_ALL, 3), ZEROS);
}

static void record_outcomes(struct sim *device, void *context)
{
    int *seen = context;
    *seen = *seen << 4 | outcomes(device, SIM_POWER_CUT_DROP_ALL, 0) |
            outcomes(device, SIM_PROCESS_KILL, 0);
}

static void test_the_hook_sees_each_write_boundary(void **state)
{
    (void)state;
    int seen = 0;
    sim_set_hook(sim, record_outcomes, &seen);
    write_block(DEV_WRITE, 0, 1);
    assert_int_equal(io_read_fill(dev, 0, 1), 1);
    assert_int_equal(io_run(dev, DEV_FLUSH, 0, 0, 0), 0);
    assert_int_equal(seen, (ZEROS | ONES) << 8 | (ZEROS | ONES) << 4 | ONES);
}

static void test_resize_grows_up_to_the_capacity(void **state)
{
    (void)state;
    sim_set_capacity(sim, SIM_BLOCKS_MAX - 1);
    assert_int_equal(dev_resize(dev, SIM_BLOCKS_MAX), -ENOSPC);
    assert_int_equal(dev_resize(dev, SIM_BLOCKS_MAX - 1), 0);
    assert_int_equal(dev_resize(dev, 1), 0);
    write_block(DEV_WRITE, SIM_BLOCKS_MAX - 2, 1);
    assert_int_equal(io_read_fill(dev, SIM_BLOCKS_MAX - 2, 1), 1);
    assert_int_equal(io_read_fill(dev, 0, BLOCKS), 0);
}

enum misuse {
    MISUSE_NONE,
    MISUSE_RANGE,
    MISUSE_OVERLAP,
    MISUSE_UNALIGNED,
    MISUSE_TWICE,
    MISUSE_CHANGED,
    MISUSE_CLOSE,
    MISUSE_COUNT
};

static _Noreturn void commit_misuse(enum misuse misuse)
{
    setrlimit(RLIMIT_CORE, &(struct rlimit){0});
    close(STDERR_FILENO);
    struct io first;
    struct io second;
    io_start(&first, dev, DEV_WRITE, BLOCKS - 2, misuse == MISUSE_RANGE ? 3 : 2, 1);
    io_start(&second, dev, DEV_WRITE, BLOCKS - 4, misuse == MISUSE_OVERLAP ? 3 : 2, 1);
    struct dev_request read = first.request;
    read.opcode = DEV_READ;
    read.count = 1;
    read.data = (uint8_t *)aligned_alloc(BLOCK_BYTES, 2 * (size_t)BLOCK_BYTES) +
                (misuse == MISUSE_UNALIGNED ? SIM_SECTOR_BYTES : 0);
    dev_submit(dev, &read);
    if (misuse == MISUSE_TWICE)
        dev_submit(dev, &read);
    if (misuse == MISUSE_CHANGED)
        first.request.data[BLOCK_BYTES + 1]++;
    while (misuse != MISUSE_CLOSE && dev_poll(dev, true) > 0)
        continue;
    dev_close(dev);
    _exit(0);
}

static void test_misuse_aborts(void **state)
{
    (void)state;
    for (int misuse = MISUSE_NONE; misuse < MISUSE_COUNT; misuse++) {
        const pid_t pid = fork();
        if (pid == 0)
            commit_misuse((enum misuse)misuse);
        int status = -1;
        assert_int_equal(waitpid(pid, &status, 0), pid);
        assert_int_equal(WIFSIGNALED(status) ? WTERMSIG(status) : status,
                         misuse == MISUSE_NONE ? 0 : SIGABRT);
    }
}

#define ON_SIM(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON_SIM(test_a_power_cut_drops_or_tears_unflushed_writes_by_sector),
        ON_SIM(test_a_power_cut_can_keep_a_later_write_without_an_earlier_one),
        ON_SIM(test_a_synchronous_write_is_durable_once_complete_and_only_for_itself),
        ON_SIM(test_a_flush_does_not_cover_a_write_that_was_in_flight),
        ON_SIM(test_a_kill_keeps_the_cache_for_a_later_power_cut_to_drop),
        ON_SIM(test_a_clone_and_its_original_change_apart),
        ON_SIM(test_the_seed_alone_decides_the_order_and_timing_of_completions),
        ON_SIM(test_only_the_chosen_calls_fail),
        ON_SIM(test_a_failed_write_leaves_anything),
        ON_SIM(test_bad_blocks_outlive_a_crash_and_a_write_heals_an_unreadable_one),
        ON_SIM(test_damage_is_durable),
        ON_SIM(test_a_lying_device_makes_nothing_durable),
        ON_SIM(test_the_hook_sees_each_write_boundary),
        ON_SIM(test_resize_grows_up_to_the_capacity),
        ON_SIM(test_misuse_aborts),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
