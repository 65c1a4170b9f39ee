/* A batch whose files lie in more segments than memory holds. */
#include "fs/batch.h"
#include "fs/file.h"
#include "fs/path.h"
#include "lapsefs_ioctl.h"
#include "tests/sim/rig.h"
#include "tests/unit/fsck_fixture.h"

#include <errno.h>
#include <stdio.h>

enum {
    DEVICE_BLOCKS = 1 << 15,
    LOG_BLOCKS = 1024,
    FILE_BYTES = 4000,
    SPACING = 16, /* files, which fill a segment */
    READS = 300,
    PATH_BYTES = 8,
    ATTEMPTS_MAX = READS,
};

#define MEMORY_BYTES (4 * MIB)

struct reads {
    struct lapsefs_ioc_batch header;
    struct lapsefs_ioc_op ops[READS];
    char paths[READS][PATH_BYTES];
    uint32_t values[READS];
};

static struct sim *sim;
static struct fs fs;
static struct reads request;
static struct reads reply;
static struct retry_state retry;
static uint32_t attempts;
static uint64_t peak_bytes;

struct stamp {
    uint32_t file;
    uint32_t value;
};

static int stamp_file(const struct fs_call *call, void *context)
{
    const struct stamp *stamp = context;
    char path[PATH_BYTES];
    uint8_t bytes[FILE_BYTES] = {0};
    struct resolved at;
    (void)snprintf(path, sizeof(path), "%u", stamp->file);
    memcpy(bytes, &stamp->value, sizeof(stamp->value));
    int rc = fs_resolve(call, INODE_ROOT, path, false, &at);
    if (rc == 0 && at.inode.ino == 0)
        rc = fs_make(call, at.place, &(struct fs_new){.mode = S_IFREG | 0644}, &at.inode);
    return rc < 0 ? rc : fs_write(call, &at.inode, 0, bytes, sizeof(bytes));
}

static void plan_reads(void)
{
    request = (struct reads){.header.count = READS};
    for (uint32_t i = 0; i < READS; i++) {
        (void)snprintf(request.paths[i], PATH_BYTES, "%u", i * SPACING);
        request.ops[i] = (struct lapsefs_ioc_op){
            .code = LAPSEFS_OP_READ,
            .path_at = offsetof(struct reads, paths) + (size_t)i * PATH_BYTES,
            .data_at = offsetof(struct reads, values) + i * sizeof(uint32_t),
            .length = sizeof(uint32_t)};
    }
}

/* Each file starts with its number, and none is in memory. */
static int set_up(void **state)
{
    (void)state;
    sim = rig_format(DEVICE_BLOCKS, LOG_BLOCKS, 1);
    fixture_open(&fs, sim);
    for (uint32_t file = 0; file < READS * SPACING; file++)
        assert_int_equal(fixture_call(&fs, stamp_file, &(struct stamp){file, file}), 0);
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    fixture_close(&fs);
    const struct settings settings = {.recovery = RECOVERY_LAZY, .memory_bytes = MEMORY_BYTES};
    struct error error;
    rig_require(fs_open(&fs, sim_dev(sim), &settings, &(struct engine_start){.nonce = 2}, &error),
                &error);
    plan_reads();
    retry = (struct retry_state){0};
    peak_bytes = attempts = 0;
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    fs_close(&fs);
    dev_close(sim_dev(sim));
    return 0;
}

static int attempt_batch(void)
{
    struct batch batch;
    assert_int_equal(batch_parse((const uint8_t *)&request, sizeof(request), &batch), 0);
    const struct fs_call call = {.txn = txn_begin(&fs.engine, TXN_INSTANT)};
    assert_int_equal(txn_step_begin(call.txn, &retry, 0), 0);
    int rc = txn_step_end(call.txn, batch_run(&call, INODE_ROOT, &batch, (uint8_t *)&reply));
    if (rc == 0)
        rc = fs_commit(&fs, call.txn, &retry, NULL);
    txn_end(call.txn);
    return rc;
}

/* Finishes the reads that have started, and evicts all that may be. */
static void settle(void)
{
    volume_drain(&fs.engine.volume);
    peak_bytes = max_u64(peak_bytes, ckpt_memory(&fs.engine.ckpt));
    for (uint32_t i = 0; i < READS; i++) {
        (void)fs_step(&fs);
        (void)dev_poll(sim_dev(sim), false);
    }
}

static void run_batch(void (*meanwhile)(void))
{
    struct parking parking = {.pin.tick = 0};
    for (;;) {
        engine_unpark(&fs.engine, &parking);
        const int rc = attempt_batch();
        if (rc == 0)
            return;
        assert_int_equal(rc, -E_WAIT);
        assert_in_range(++attempts, 1, ATTEMPTS_MAX);
        engine_park(&fs.engine, &parking);
        settle();
        if (meanwhile)
            meanwhile();
    }
}

TEST(test_a_batch_reads_scattered_files_within_memory)
{
    run_batch(NULL);
    for (uint32_t i = 0; i < READS; i++)
        assert_int_equal(reply.values[i], i * SPACING);
    assert_in_range(fs.engine.ckpt.restored, READS, 2 * READS);
    assert_in_range(peak_bytes, 1, MEMORY_BYTES / 4 * 5);
    settle();
    assert_int_equal(fs.engine.store.copies.memory, 0);
}

static void stamp_the_first_file(void)
{
    assert_int_equal(fixture_call(&fs, stamp_file, &(struct stamp){0, attempts}), 0);
}

TEST(test_a_batch_ends_and_sees_the_last_commit_though_what_it_has_read_keeps_changing)
{
    run_batch(stamp_the_first_file);
    assert_int_equal(reply.values[0], attempts);
    assert_in_range(peak_bytes, 1, MEMORY_BYTES / 4 * 5);
}

static void make_the_absent_file_late(void)
{
    if (attempts == READS / 8)
        assert_int_equal(fixture_call(&fs, stamp_file, &(struct stamp){READS * SPACING, 7}), 0);
}

TEST(test_a_batch_sees_a_name_that_is_made_after_it_found_none)
{
    (void)snprintf(request.paths[0], PATH_BYTES, "%u", READS * SPACING);
    request.ops[0].code = LAPSEFS_OP_ADD;
    request.ops[0].flags = LAPSEFS_OPF_CREATE;
    request.ops[0].length = sizeof(int64_t);
    request.ops[1].code = LAPSEFS_OP_EXISTS; /* its place for a value takes half of the sum */
    run_batch(make_the_absent_file_late);
    int64_t sum;
    memcpy(&sum, reply.values, sizeof(sum));
    assert_in_range(attempts, READS / 8, ATTEMPTS_MAX);
    assert_int_equal(sum, le32toh(7));
    assert_in_range(peak_bytes, 1, MEMORY_BYTES / 4 * 5);
}

TEST(test_a_batch_restores_each_segment_that_it_writes_once)
{
    for (uint32_t i = 0; i < READS; i++)
        request.ops[i].code = LAPSEFS_OP_WRITE;
    run_batch(NULL);
    assert_in_range(fs.engine.ckpt.restored, READS, READS + READS / 4);
}

#define WITH_FILES(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FILES(test_a_batch_reads_scattered_files_within_memory),
        WITH_FILES(
            test_a_batch_ends_and_sees_the_last_commit_though_what_it_has_read_keeps_changing),
        WITH_FILES(test_a_batch_sees_a_name_that_is_made_after_it_found_none),
        WITH_FILES(test_a_batch_restores_each_segment_that_it_writes_once),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
