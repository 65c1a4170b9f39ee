/* Requests from a maker that is not FUSE. */
#include "fs/request.h"
#include "lapsefs_ioctl.h"
#include "tests/unit/stage.h"

struct answered {
    uint64_t id;
    int result;
    uint64_t ino;
    uint64_t durable_seq;
    char bytes[256];
};

static struct requests requests;
static struct answered answers[8];
static size_t answer_count;
static uint32_t attempts;

static int attempt(struct request *request)
{
    attempts++;
    return request_perform(request);
}

static void reply(struct request *request)
{
    const struct fs_answer *answer = &request->answer;
    struct answered *answered = &answers[answer_count++];
    *answered = (struct answered){request->id, answer->result, answer->inode.ino,
                                  stage.engine.wal.durable_seq, ""};
    if (answer->bytes.size > 0)
        memcpy(answered->bytes, answer->bytes.bytes, answer->bytes.size);
}

static const struct request_maker maker = {sizeof(struct request), attempt, .reply = reply};

static int set_up(void **state)
{
    requests_init(&requests, &stage);
    answer_count = attempts = 0;
    return stage_set_up(state);
}

static void submit(uint64_t id, struct fs_op op)
{
    requests_submit(&requests, &(struct request){id, &maker, .op = op});
}

static void drive(void)
{
    for (uint32_t turn = 0; turn < 100; turn++) {
        stage.engine.volume.now_ns += NS_PER_MS;
        dev_poll(stage.engine.volume.dev, false);
        requests_resume(&requests);
        fs_step(&stage);
    }
}

/* A batch that puts one byte in the file "f". Its memory is overwritten once it has been taken. */
static void submit_put(uint64_t id, char byte)
{
    struct put {
        struct lapsefs_ioc_batch batch;
        struct lapsefs_ioc_op op;
        char path[2];
        char data[6];
    } put = {{.count = 1},
             {.code = LAPSEFS_OP_PUT,
              .length = 1,
              .path_at = offsetof(struct put, path),
              .data_at = offsetof(struct put, data)},
             "f",
             {byte}};
    submit(id, (struct fs_op){FS_BATCH, .ino = INODE_ROOT, .data = &put, .size = sizeof(put)});
    explicit_bzero(&put, sizeof(put));
}

static char first_byte_of(uint64_t ino)
{
    submit(0, (struct fs_op){FS_READ, .ino = ino, .size = 1});
    return answers[--answer_count].bytes[0];
}

TEST(test_plain_calls_are_answered_at_once)
{
    submit(1, (struct fs_op){FS_MAKE, S_IFREG | 0644, .ino = INODE_ROOT, .name = "f"});
    const uint64_t ino = answers[0].ino;
    submit(2, (struct fs_op){FS_WRITE, .ino = ino, .data = "x", .size = 1});
    submit(3, (struct fs_op){FS_RENAME, .ino = INODE_ROOT, .other_ino = INODE_ROOT, .name = "f",
                             .other_name = "g"});
    submit(4, (struct fs_op){FS_LOOKUP, .ino = INODE_ROOT, .name = "f"});
    assert_int_equal(answer_count, 4);
    assert_int_equal(answers[3].result, -ENOENT);
    assert_int_equal(first_byte_of(stage_stat("g").ino), 'x');
}

TEST(test_a_private_result_reaches_the_maker_as_an_errno)
{
    submit(1, (struct fs_op){FS_GET_ATTRIBUTES, .ino = 1000});
    assert_int_equal(answers[0].result, -ESTALE);
}

TEST(test_a_batch_is_made_once_and_answered_when_it_is_durable)
{
    submit_put(7, 'a');
    const uint64_t seq = stage.engine.wal.totals.seq;
    assert_int_equal(answer_count, 0);
    drive();
    assert_int_equal(answer_count, 1);
    assert_int_equal(answers[0].id, 7);
    assert_int_equal(answers[0].result, 0);
    assert_int_equal(answers[0].durable_seq, seq);
    assert_int_equal(attempts, 1);
}

TEST(test_a_batch_that_waits_for_a_lock_is_not_attempted_at_other_events)
{
    const uint64_t ino = stage_make("f", S_IFREG | 0644, NULL);
    struct actor *holder = stage_begin(0, 0);
    assert_int_equal(STEP(holder, fs_lock(&holder->call, INODE_ROOT, "f")), 0);
    submit_put(1, 'a');
    stage_make("other", S_IFREG | 0644, NULL);
    drive();
    assert_int_equal(stage.engine.wal.durable_seq, stage.engine.wal.totals.seq);
    assert_int_equal(attempts, 1);

    txn_abort(holder->txn);
    drive();
    assert_int_equal(attempts, 2);
    assert_int_equal(answer_count, 1);
    assert_int_equal(first_byte_of(ino), 'a');
}

TEST(test_a_commit_that_is_rolled_back_before_its_reply_has_an_unknown_outcome)
{
    submit_put(1, 'a');
    submit_put(2, 'b');
    requests_roll_back(&requests, stage.engine.wal.totals.seq);
    drive();
    assert_int_equal(answers[0].id, 2);
    assert_int_equal(answers[0].result, -EIO);
    assert_int_equal(answers[1].result, 0);
}

/* As a write with O_DSYNC does, while the kernel drops a page. */
static int commit_and_linger(struct request *request)
{
    if (attempts++ > 0)
        return 0;
    assert_int_equal(request_perform(request), 0);
    request->needs_seq = stage.engine.own_seq;
    return wait_until(request_waits(request), stage.engine.volume.now_ns + NS_PER_MS);
}

TEST(test_a_rollback_fails_a_request_that_has_committed_but_is_not_done)
{
    static const struct request_maker lingering = {sizeof(struct request), commit_and_linger,
                                                   .reply = reply};
    const struct fs_op write = {FS_WRITE, .ino = stage_make("f", S_IFREG | 0644, NULL), .data = "x",
                                .size = 1};
    requests_submit(&requests, &(struct request){1, &lingering, .op = write});
    requests_roll_back(&requests, stage.engine.wal.totals.seq);
    drive();
    assert_int_equal(answer_count, 1);
    assert_int_equal(answers[0].result, -EIO);
}

#define STAGED(test) cmocka_unit_test_setup_teardown(test, set_up, stage_tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        STAGED(test_plain_calls_are_answered_at_once),
        STAGED(test_a_private_result_reaches_the_maker_as_an_errno),
        STAGED(test_a_batch_is_made_once_and_answered_when_it_is_durable),
        STAGED(test_a_batch_that_waits_for_a_lock_is_not_attempted_at_other_events),
        STAGED(test_a_commit_that_is_rolled_back_before_its_reply_has_an_unknown_outcome),
        STAGED(test_a_rollback_fails_a_request_that_has_committed_but_is_not_done),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
