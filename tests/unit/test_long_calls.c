/* Calls that need many segments. They are run again from the start after each wait, so the number
 * of attempts is what decides whether their work is linear. */
#include "fs/batch.h"
#include "fs/file.h"
#include "fs/stream.h"
#include "lapsefs_ioctl.h"
#include "tests/sim/rig.h"
#include "tests/unit/fsck_fixture.h"
#include "txn/state.h"

#include <errno.h>

enum {
    DEVICE_BLOCKS = 1 << 17,
    LOG_BLOCKS = 1024,
    SPAN_BLOCKS = 256, /* what one segment holds of a file, at most */
    SPANS = 200,
    ATTEMPTS_MAX = SPANS / 8,
};

#define SPAN_BYTES ((uint64_t)SPAN_BLOCKS * BLOCK_BYTES)

static struct sim *sim;
static struct fs fs;
static struct inode file;
static struct txn *txn;
static struct stamps stamps;
static struct trail trail;
static struct retry_state retry;
static struct fs_call call;

static void begin(uint32_t flags)
{
    txn = txn_begin(&fs.engine, flags);
    call = (struct fs_call){
        .txn = txn, .trail = &trail, .stamps = flags & TXN_INSTANT ? NULL : &stamps};
}

/* A store with one large file, of which nothing is in memory. */
static int set_up(void **state)
{
    (void)state;
    sim = rig_format(DEVICE_BLOCKS, LOG_BLOCKS, 1);
    fixture_open(&fs, sim);
    assert_int_equal(fixture_write(&fs, "file", 1), 0);
    for (uint64_t span = 0; span < SPANS; span++)
        assert_int_equal(fixture_reserve(&fs, "file", span * SPAN_BYTES, SPAN_BLOCKS), 0);
    assert_int_equal(fs_wait_checkpoint(&fs), 0);
    fixture_close(&fs);
    file = fixture_inode(sim, "file");
    file.size = SPANS * SPAN_BYTES;
    fixture_save(sim, &file);
    const struct settings settings = {.recovery = RECOVERY_LAZY, .memory_bytes = 1024 * MIB};
    struct error error;
    rig_require(fs_open(&fs, sim_dev(sim), &settings, &(struct engine_start){.nonce = 2}, &error),
                &error);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    txn_end(txn);
    txn = NULL;
    stamps_free(&stamps);
    trail_free(&trail);
    retry = (struct retry_state){0};
    fs_close(&fs);
    dev_close(sim_dev(sim));
    return 0;
}

/* Each attempt finds done all the reads that the one before it has started. */
static uint32_t count_attempts(int (*attempt)(void *context), void *context)
{
    for (uint32_t count = 1;; count++) {
        const int rc = txn_step_end(txn, txn_step_begin(txn, &retry, 0) ?: attempt(context));
        if (rc == 0)
            return count;
        assert_int_equal(rc, -E_WAIT);
        while (fs.engine.volume.transfers > 0)
            dev_poll(sim_dev(sim), true);
    }
}

struct scattered_writes {
    struct lapsefs_ioc_batch header;
    struct lapsefs_ioc_op ops[SPANS];
    char path[8];
};

static int write_to_every_span(void *context)
{
    (void)context;
    static struct scattered_writes request = {.header.count = SPANS, .path = "file"};
    static struct scattered_writes reply;
    for (uint64_t span = 0; span < SPANS; span++)
        request.ops[span] =
            (struct lapsefs_ioc_op){.code = LAPSEFS_OP_WRITE,
                                    .path_at = offsetof(struct scattered_writes, path),
                                    .data_at = offsetof(struct scattered_writes, path),
                                    .length = 1,
                                    .offset = span * SPAN_BYTES};
    struct batch batch;
    assert_int_equal(batch_parse((const uint8_t *)&request, sizeof(request), &batch), 0);
    return batch_run(&call, INODE_ROOT, &batch, (uint8_t *)&reply);
}

TEST(test_a_batch_in_a_transaction_starts_its_restores_together)
{
    begin(0);
    assert_in_range(count_attempts(write_to_every_span, NULL), 2, ATTEMPTS_MAX);
}

static int look_at_the_file(void *context)
{
    return inode_load(&call, file.ino, context);
}

TEST(test_a_locking_batch_locks_nothing_beyond_where_it_waits)
{
    begin(TXN_LOCKING);
    for (uint32_t i = 0; i < 4; i++) {
        assert_int_equal(txn_step_begin(txn, &retry, 0), 0);
        assert_int_equal(txn_step_end(txn, write_to_every_span(NULL)), -E_WAIT);
        assert_in_range(txn->exclusive.count, 0, i + 1);
        count_attempts(look_at_the_file, &(struct inode){0});
    }
    assert_in_range(count_attempts(write_to_every_span, NULL), 1, ATTEMPTS_MAX);
    assert_in_range(txn->exclusive.count, SPANS, SPANS + 1);
}

static void let_time_pass(void)
{
    for (uint32_t i = 0; i < 2 * SPANS; i++) {
        fs_step(&fs);
        dev_poll(sim_dev(sim), false);
    }
}

static void evict_all(void)
{
    fs.engine.ckpt.memory_limit = 0;
    let_time_pass();
    assert_in_range(fs.engine.store.resident_count, 0, 2);
}

static int list(void *out)
{
    return changes_list(txn, &trail, out);
}

TEST(test_listing_changes_starts_its_restores_together)
{
    struct buffer listing = {0};
    begin(0);
    count_attempts(write_to_every_span, NULL);
    evict_all();
    assert_in_range(count_attempts(list, &listing), 2, ATTEMPTS_MAX);
    assert_int_equal(listing.size, sizeof("Mfile"));
    assert_string_equal(listing.bytes, "Mfile");
    buffer_free(&listing);
}

static int commit(void *context)
{
    (void)context;
    return fs_commit(&fs, txn, &retry, NULL);
}

TEST(test_a_commit_beyond_memory_keeps_its_segments_while_it_waits_for_room)
{
    begin(0);
    count_attempts(write_to_every_span, NULL);
    fs.engine.ckpt.memory_limit = 0;
    const uint64_t restored = fs.engine.ckpt.restored;
    fs.engine.wal.payload_blocks += DEVICE_BLOCKS; /* as if others were writing that much */
    struct parking parking = {.pin.tick = 0};
    engine_unpark(&fs.engine, &parking);
    assert_int_equal(commit(NULL), -E_WAIT);
    engine_park(&fs.engine, &parking);
    let_time_pass();
    engine_unpark(&fs.engine, &parking);
    fs.engine.wal.payload_blocks -= DEVICE_BLOCKS;
    assert_int_equal(fs_wait(&fs, commit, NULL), 0);
    assert_in_range(fs.engine.ckpt.restored - restored, 0, 2);
}

static bool always(struct retry_state *asked)
{
    return asked == &retry;
}

static int truncate_to_a_byte(void *context)
{
    (void)context;
    struct inode inode = file;
    return fs_truncate(&call, &inode, 1);
}

TEST(test_a_long_truncation_stops_when_its_caller_is_killed)
{
    begin(TXN_INSTANT | TXN_PLAIN);
    retry.is_caller_dying = always;
    int rc;
    do {
        dev_poll(sim_dev(sim), fs.engine.volume.transfers > 0);
        rc = txn_step_end(txn, txn_step_begin(txn, &retry, 0) ?: truncate_to_a_byte(NULL));
    } while (rc == -E_WAIT);
    assert_int_equal(rc, -EINTR);
    assert_int_equal(txn->changes.count, 0);
}

static int seek_hole(void *context)
{
    uint64_t *offset = context;
    const uint64_t tick = fs.engine.store.tick;
    const int rc = fs_seek(&call, &file, true, offset);
    uint32_t used = 0;
    const struct segment *segment;
    TAILQ_FOREACH(segment, &fs.engine.store.by_use, by_use)
        used += segment->used_tick == tick;
    assert_in_range(used, 0, 3);
    return rc;
}

TEST(test_a_search_for_a_hole_goes_on_from_where_it_waited)
{
    uint64_t offset = 0;
    begin(TXN_INSTANT | TXN_PLAIN);
    count_attempts(seek_hole, &offset);
    assert_int_equal(offset, file.size);
}

static int allocate_again(void *context)
{
    (void)context;
    struct inode inode = file;
    return fs_allocate(&call, &inode, 0, 0, file.size);
}

TEST(test_allocating_over_a_file_starts_its_restores_together)
{
    begin(0);
    assert_in_range(count_attempts(allocate_again, NULL), 2, ATTEMPTS_MAX);
}

#define WITH_FILE(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

static int empty_file(const struct fs_call *plain, void *context)
{
    (void)context;
    struct inode inode = file;
    return fs_truncate(plain, &inode, 0);
}

static struct key key_of_span(uint64_t span)
{
    const struct key base = stream_of_data(&call, &file).base;
    return (struct key){base.hi, base.lo + span * SPAN_BLOCKS};
}

static void reap_until(uint64_t span)
{
    for (;;) {
        const struct segment *segment = store_find(&fs.engine.store, key_of_span(span));
        if (segment && segment->state == SEGMENT_RESIDENT &&
            !store_item(&fs.engine.store, key_of_span(span)))
            return;
        assert_true(reaper_is_ready(&fs.reaper));
        (void)reaper_step(&fs.reaper);
        volume_drain(&fs.engine.volume);
    }
}

TEST(test_the_reaper_does_not_pass_again_through_what_it_has_emptied)
{
    assert_int_equal(fs_wait_call(&fs, &(struct fs_call){0}, empty_file, NULL), 0);
    begin(TXN_INSTANT);
    reap_until(SPANS / 4);
    const struct segment *emptied = store_find(&fs.engine.store, key_of_span(2));
    const uint64_t used_tick = emptied->used_tick;
    reap_until(SPANS / 2);
    assert_int_equal(emptied->used_tick, used_tick);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FILE(test_a_batch_in_a_transaction_starts_its_restores_together),
        WITH_FILE(test_a_locking_batch_locks_nothing_beyond_where_it_waits),
        WITH_FILE(test_listing_changes_starts_its_restores_together),
        WITH_FILE(test_a_commit_beyond_memory_keeps_its_segments_while_it_waits_for_room),
        WITH_FILE(test_a_long_truncation_stops_when_its_caller_is_killed),
        WITH_FILE(test_a_search_for_a_hole_goes_on_from_where_it_waited),
        WITH_FILE(test_allocating_over_a_file_starts_its_restores_together),
        WITH_FILE(test_the_reaper_does_not_pass_again_through_what_it_has_emptied),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
