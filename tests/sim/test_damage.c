/* Damage to a store at rest. Mounting checks that no acknowledged commit is missing, and reading
 * back that no byte is wrong. */
#include "tests/sim/driver.h"
#include "tests/sim/scenario.h"
#include "tests/sim/verify.h"
#include "tests/unit/testing.h"

enum harm {
    HARM_FLIPPED_BIT,
    HARM_ZEROS,
    HARM_UNREADABLE,
    HARM_OLDER_CONTENT, /* as when a write is lost */
    HARM_MISPLACED,     /* a neighbour's content */
    HARMS
};

static const struct profile varied = {.name = "varied",
                                      .blocks = 4096,
                                      .log_blocks = 256,
                                      .memory_bytes = 64 * MIB,
                                      .clients = 2,
                                      .calls = 25,
                                      .files = 12,
                                      .write_blocks = 20,
                                      .reserve_blocks = 20};

static struct census census;

static void harm_block(struct sim *sim, const struct sim *older, uint64_t block, enum harm harm)
{
    uint8_t data[BLOCK_BYTES] = {0};
    if (harm != HARM_ZEROS)
        sim_peek(harm == HARM_OLDER_CONTENT ? older : sim, block ^ (harm == HARM_MISPLACED), data);
    if (harm == HARM_FLIPPED_BIT)
        data[block * 131 % BLOCK_BYTES] ^= (uint8_t)(1U << block % 8);
    sim_poke(sim, block, data);
    if (harm == HARM_UNREADABLE)
        sim_set_health(sim, block, SIM_BLOCK_UNREADABLE);
}

static bool was_ever_written(const struct sim *sim, uint64_t block)
{
    uint8_t data[BLOCK_BYTES];
    sim_peek(sim, block, data);
    return memcmp(data, sim_page_data(NULL), BLOCK_BYTES) != 0;
}

struct tolls {
    uint64_t cases;
    uint64_t repaired;
    uint64_t lost;
};

static void try_harm(struct world *start, const struct sim *older, uint64_t block, enum harm harm,
                     struct tolls *tolls)
{
    verdict_context("block %" PRIu64 " with harm %d", block, harm);
    struct world *world = world_crash(start, SIM_POWER_CUT, block);
    harm_block(world->sim, older, block, harm);
    world_mount(world);
    const struct losses losses = verify_what_is_left(world);
    REQUIRE(losses.inodes == 0 && losses.blocks <= 1, "it cost more than one block of one file");
    REQUIRE(losses.blocks == 0 || strstr(world->report, "damaged"), "a loss was not reported");
    tolls->cases++;
    tolls->lost += losses.blocks;
    tolls->repaired += losses.blocks == 0 && world->report[0] != '\0';
    if (harm == block % HARMS) { /* a checkpoint must not turn damage into data */
        REQUIRE(fs_wait_checkpoint(&world->fs) == 0, "it stopped checkpoints: %s", world->report);
        world = scenario_restart(world, SIM_POWER_CUT);
        world_mount(world);
        const struct losses later = verify_what_is_left(world);
        REQUIRE(later.inodes == 0 && later.blocks == losses.blocks,
                "a checkpoint changed the loss");
    }
    world_destroy(world);
}

TEST(test_any_one_bad_block_is_repaired_or_gives_eio_for_itself_alone)
{
    struct world *start = scenario_prepare(&varied, 1, &census);
    struct sim *older = sim_clone(start->sim, SIM_POWER_CUT, 0);
    world_mount(start);
    assert_int_equal(fs_wait_checkpoint(&start->fs), 0);
    driver_run(start, 2 * varied.calls, false);
    assert_int_equal(scenario_spill(start), 0);
    driver_run(start, varied.calls / 2, false);
    start = scenario_restart(start, SIM_POWER_CUT_DROP_ALL);

    struct tolls tolls = {0};
    for (uint64_t block = 0; block < varied.blocks; block++) {
        for (enum harm harm = 0; harm < HARMS && was_ever_written(start->sim, block); harm++)
            try_harm(start, older, block, harm, &tolls);
    }
    print_message("%" PRIu64 " cases: %" PRIu64 " repaired, %" PRIu64 " gave EIO\n", tolls.cases,
                  tolls.repaired, tolls.lost);
    assert_true(tolls.repaired > 100 && tolls.lost > 10);
    dev_close(sim_dev(older));
    world_destroy(start);
}

/* The newest group is spared, since nothing could tell its loss from a torn write. */
static void harm_every_run(uint64_t seed, uint64_t *refused, uint64_t *lossy)
{
    struct world *start = scenario_prepare(&varied, seed, &census);
    world_mount(start);
    assert_int_equal(scenario_spill(start), 0);
    driver_run(start, 4 * varied.calls, false);
    const uint64_t newest = wal_device_block(&start->fs.engine.wal, start->fs.engine.wal.head);
    assert_int_equal(world_call(start, (struct op){.code = LAPSEFS_OP_PUT, .path = {1, {1000}}}),
                     0);
    assert_int_equal(fs_wait_flush(&start->fs), 0);
    start = scenario_restart(start, SIM_POWER_CUT);

    for (uint64_t first = 0; first < varied.blocks; first++) {
        if (!was_ever_written(start->sim, first))
            continue;
        verdict_context("a run of bad blocks from %" PRIu64, first);
        struct world *world = world_crash(start, SIM_POWER_CUT, first);
        for (uint64_t block = first; block < first + 2 + first % 7 && block != newest; block++)
            harm_block(world->sim, NULL, block, (enum harm)(first % (HARM_UNREADABLE + 1)));
        world->faulty = true;
        if (world_try_mount(world, &(struct error){""}) == 0) {
            *lossy += verify_what_is_left(world).inodes > 0;
            driver_run(world, varied.calls, false);
            const int rc = fs_wait_checkpoint(&world->fs);
            REQUIRE(rc == 0 || rc == -EIO || world->fs.engine.volume.failure,
                    "a checkpoint gave %d", rc);
            world = scenario_restart(world, SIM_POWER_CUT);
            if (world_try_mount(world, &(struct error){""}) == 0)
                verify_what_is_left(world);
        }
        *refused += !world->mounted;
        world_destroy(world);
    }
    world_destroy(start);
}

/* Not every store has both outcomes in it. */
TEST(test_runs_of_bad_blocks_give_errors_and_never_wrong_or_older_bytes)
{
    uint64_t refused = 0;
    uint64_t lossy = 0;
    for (uint64_t seed = 2; seed < 10 && (refused == 0 || lossy == 0); seed++)
        harm_every_run(seed, &refused, &lossy);
    print_message("%" PRIu64 " refused the mount, %" PRIu64 " cost inodes\n", refused, lossy);
    assert_true(refused > 0 && lossy > 0);
}

enum {
    GROUPS = 6
};

/* Commits groups of several sizes, one just after the other. Group n starts at starts[n]. */
static void commit_groups(struct world *world, int (*sync)(struct fs *fs),
                          uint64_t starts[GROUPS + 1])
{
    for (uint32_t i = 0; i < GROUPS; i++) {
        const struct op put = {.code = LAPSEFS_OP_PUT,
                               .path = {1, {NAME_FILES + i}},
                               .length = 1 + i % 3 * 5000,
                               .pattern = (uint64_t)world->now + 1};
        starts[i] = world->fs.engine.wal.head;
        assert_int_equal(world_call(world, put), 0);
        assert_int_equal(sync(&world->fs), 0);
    }
    starts[GROUPS] = world->fs.engine.wal.head;
}

/* Leaves them in the log's tail, each with its own parity. */
static struct world *world_with_groups(uint64_t starts[GROUPS + 1])
{
    struct world *world = world_create(&varied, 1, &census);
    world_mount(world);
    commit_groups(world, fs_wait_flush, starts);
    assert_int_equal(world->fs.engine.wal.indexed, starts[0]);
    return scenario_restart(world, SIM_POWER_CUT);
}

static struct world *with_log_harmed(struct world *start, uint64_t from, uint64_t to,
                                     enum harm harm)
{
    struct world *world = world_crash(start, SIM_POWER_CUT, from);
    for (uint64_t position = from; position < to; position++)
        harm_block(world->sim, NULL, SUPER_LOG_FIRST_BLOCK + position, harm);
    return world;
}

TEST(test_a_lost_group_inside_the_acknowledged_log_refuses_the_mount)
{
    uint64_t starts[GROUPS + 1];
    struct world *start = world_with_groups(starts);
    for (uint32_t first = 0; first < GROUPS - 1; first++) {
        for (uint32_t end = first + 1; end < GROUPS; end++) {
            for (enum harm harm = 0; harm <= HARM_UNREADABLE; harm++) {
                struct world *world = with_log_harmed(start, starts[first], starts[end], harm);
                struct error error;
                assert_int_equal(world_try_mount(world, &error),
                                 harm == HARM_UNREADABLE ? -EIO : -EBADMSG);
                assert_non_null(strstr(error.text, harm == HARM_UNREADABLE
                                                       ? "cannot read the log"
                                                       : "acknowledged commits"));
                assert_int_equal(sim_counters(world->sim).writes, 0);
                world_destroy(world);
            }
        }
    }
    world_destroy(start);
}

TEST(test_the_same_loss_in_the_last_group_is_a_torn_tail)
{
    uint64_t starts[GROUPS + 1];
    struct world *start = world_with_groups(starts);
    struct world *world =
        with_log_harmed(start, starts[GROUPS - 1] + 1, starts[GROUPS], HARM_ZEROS);
    struct error error;
    world->settings.read_only = true;
    assert_int_equal(fs_open(&world->fs, sim_dev(world->sim), &world->settings,
                             &(struct engine_start){0}, &error),
                     0);
    assert_int_equal(world->fs.engine.wal.totals.seq, world->promised_seq - 1);
    assert_non_null(strstr(world->report, "torn write"));
    fs_close(&world->fs);
    world_destroy(world);
    world_destroy(start);
}

/* A mounted store whose last commits have no parity yet. */
static struct world *world_in_window(uint64_t starts[GROUPS + 1])
{
    struct world *world = world_create(&varied, 1, &census);
    world_mount(world);
    commit_groups(world, rig_sync, starts);
    assert_true(world->fs.engine.wal.carried > starts[GROUPS] - starts[GROUPS - 1]);
    return world;
}

/* Cuts the power, and harms each block of the log in turn. Takes over the world. */
static void expect_no_window(struct world *start)
{
    for (uint64_t position = 0; position <= start->fs.engine.wal.head; position++) {
        for (enum harm harm = 0; harm <= HARM_UNREADABLE; harm++) {
            verdict_context("position %" PRIu64 " with harm %d", position, harm);
            struct world *world = with_log_harmed(start, position, position + 1, harm);
            world_mount(world);
            verify_all(world);
            world_destroy(world);
        }
    }
    world_destroy(start);
}

TEST(test_quiet_and_a_flush_each_end_the_window_without_parity)
{
    uint64_t starts[GROUPS + 1];
    struct world *world = world_in_window(starts);
    driver_idle(world);
    expect_no_window(world);

    world = world_in_window(starts);
    assert_int_equal(fs_wait_flush(&world->fs), 0);
    expect_no_window(world);
}

static int attempt_index(void *context)
{
    const struct ckpt *ckpt = context;
    return ckpt->checkpoints > 0 ? 0 : -E_WAIT;
}

TEST(test_a_checkpoint_that_only_indexes_the_log_ends_the_window)
{
    uint64_t starts[GROUPS + 1];
    struct world *world = world_in_window(starts);
    ckpt_want_one(&world->fs.engine.ckpt);
    assert_int_equal(fs_wait(&world->fs, attempt_index, &world->fs.engine.ckpt), 0);
    assert_true(world->fs.engine.wal.start < starts[GROUPS]);
    expect_no_window(world);
}

TEST(test_a_mount_after_a_crash_ends_the_window_once_it_is_writable)
{
    for (int read_only = 0; read_only < 2; read_only++) {
        uint64_t starts[GROUPS + 1];
        struct world *world = scenario_restart(world_in_window(starts), SIM_POWER_CUT);
        world->settings.read_only = read_only;
        world_mount(world);
        assert_true(!read_only || sim_counters(world->sim).writes == 0);
        if (read_only)
            assert_int_equal(engine_make_writable(&world->fs.engine, &(struct error){""}), 0);
        expect_no_window(world);
    }
}

TEST(test_inside_the_window_a_bad_block_before_the_last_group_refuses_the_mount)
{
    uint64_t starts[GROUPS + 1];
    struct world *start = world_in_window(starts);
    for (uint64_t position = starts[GROUPS] - start->fs.engine.wal.carried;
         position < starts[GROUPS - 1]; position++) {
        struct world *world = with_log_harmed(start, position, position + 1, HARM_FLIPPED_BIT);
        assert_int_equal(world_try_mount(world, &(struct error){""}), -EBADMSG);
        world_destroy(world);
    }
    world_destroy(start);
}

static int attempt_upgrade(void *ckpt)
{
    return ckpt_upgrade(ckpt);
}

TEST(test_format_1_has_no_window_and_an_upgrade_keeps_both_layouts_in_one_log)
{
    uint64_t starts[GROUPS + 1];
    struct profile old = varied;
    old.upgrades = true;
    struct world *world = world_create(&old, 1, &census);
    const struct wal *wal = &world->fs.engine.wal;
    world_mount(world);
    commit_groups(world, rig_sync, starts);
    assert_true(wal->carried == 0 && !wal->empty);
    assert_int_equal(fs_wait(&world->fs, attempt_upgrade, &world->fs.engine.ckpt), 0);
    commit_groups(world, rig_sync, starts);
    assert_true(wal->carried > 0);
    driver_idle(world);
    expect_no_window(world);
}

TEST(test_losing_both_copies_of_the_newest_superblock_refuses_the_mount)
{
    uint64_t starts[GROUPS + 1];
    struct world *world = world_with_groups(starts);
    struct volume volume = {.dev = sim_dev(world->sim)};
    struct super super;
    struct error error;
    uint64_t copies[2];
    assert_int_equal(super_read(&volume, &super, &(bool){false}, &error), 0);
    super_locate(super.generation, copies);
    harm_block(world->sim, NULL, copies[0], HARM_ZEROS);
    harm_block(world->sim, NULL, copies[1], HARM_FLIPPED_BIT);
    assert_int_equal(result_errno(world_try_mount(world, &error)), -ESTALE);
    assert_non_null(strstr(error.text, "fsck.lapsefs"));
    world_destroy(world);
}

/* Opens a store whose newest superblock has been added to, and expects this result and text. */
static void open_altered(struct super more, bool read_only, int expected, const char *text)
{
    struct world *world = world_create(&varied, 1, &census);
    struct volume volume = {.dev = sim_dev(world->sim)};
    struct super super;
    struct error error = {""};
    assert_int_equal(super_read(&volume, &super, &(bool){false}, &error), 0);
    super.version += more.version;
    super.compat |= more.compat;
    super.ro_compat |= more.ro_compat;
    super.incompat |= more.incompat;
    super.blocks += more.blocks;
    assert_int_equal(super_write(&volume, &super), 0);
    const uint64_t writes = sim_counters(world->sim).writes;
    world->settings.read_only = read_only;
    assert_int_equal(world_try_mount(world, &error), expected);
    assert_non_null(strstr(error.text, text));
    assert_int_equal(sim_counters(world->sim).writes, writes);
    world_destroy(world);
}

TEST(test_newer_formats_and_unknown_features_are_refused)
{
    open_altered((struct super){.version = 1}, true, -EPROTONOSUPPORT, "use a newer lapsefs");
    open_altered((struct super){.incompat = 1U << 31}, true, -EPROTONOSUPPORT, "0x80000000");
    open_altered((struct super){.ro_compat = 1U << 31}, false, -EROFS, "-o ro");
    open_altered((struct super){.ro_compat = 1U << 31}, true, 0, "");
    open_altered((struct super){.compat = 1U << 31}, false, 0, "");
}

TEST(test_truncated_and_foreign_devices_are_refused)
{
    open_altered((struct super){.blocks = 1}, false, -ENXIO, "truncated");
    struct sim *blank = sim_create(RIG_BLOCKS, 1);
    struct fs fs;
    struct error error;
    assert_int_equal(rig_open(&fs, blank, &error), -ENODATA);
    assert_non_null(strstr(error.text, "not a lapsefs store"));
    dev_close(sim_dev(blank));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_lost_group_inside_the_acknowledged_log_refuses_the_mount),
        cmocka_unit_test(test_the_same_loss_in_the_last_group_is_a_torn_tail),
        cmocka_unit_test(test_quiet_and_a_flush_each_end_the_window_without_parity),
        cmocka_unit_test(test_a_checkpoint_that_only_indexes_the_log_ends_the_window),
        cmocka_unit_test(test_a_mount_after_a_crash_ends_the_window_once_it_is_writable),
        cmocka_unit_test(
            test_inside_the_window_a_bad_block_before_the_last_group_refuses_the_mount),
        cmocka_unit_test(test_format_1_has_no_window_and_an_upgrade_keeps_both_layouts_in_one_log),
        cmocka_unit_test(test_losing_both_copies_of_the_newest_superblock_refuses_the_mount),
        cmocka_unit_test(test_newer_formats_and_unknown_features_are_refused),
        cmocka_unit_test(test_truncated_and_foreign_devices_are_refused),
        cmocka_unit_test(test_runs_of_bad_blocks_give_errors_and_never_wrong_or_older_bytes),
        cmocka_unit_test(test_any_one_bad_block_is_repaired_or_gives_eio_for_itself_alone),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
