/* What a member makes of messages from other releases. The bytes here are version 1's, for good. */
#include "fs/replica.h"
#include "tests/sim/rig.h"
#include "tests/unit/testing.h"

enum {
    TURNS = 40,
    FORMAT_AT = 0,
    TYPE_AT = 1,
    CLUSTER_AT = 2,
    FROM_AT = 10,
    TO_AT = 18,
    ADDRESS_AT = 26
};

/* From member 2 at "b:1", to anyone, with room for the cluster's id. */
static const uint8_t join[] = {
    [FORMAT_AT] = 1, [TYPE_AT] = 8, [FROM_AT] = 2, [TO_AT] = 0, [ADDRESS_AT] = 3, 'b', ':', '1'};

struct founder {
    struct sim *sim;
    struct net net;
    struct fs fs;
    struct hard_state hard_state;
    struct replica replica;
    uint32_t complaints;
};

static void send_nothing(struct net *net, const char *address, const uint8_t *bytes, size_t size)
{
    (void)net;
    (void)address;
    (void)bytes;
    (void)size;
}

static void flush(struct net *net)
{
    (void)net;
}

static size_t backlog(struct net *net, const char *address)
{
    (void)net;
    (void)address;
    return 0;
}

static void report(void *context, const char *text)
{
    ((struct founder *)context)->complaints += strstr(text, "a member of format 3") != NULL;
}

static void run(struct founder *founder)
{
    struct volume *volume = &founder->fs.engine.volume;
    for (uint32_t i = 0; i < TURNS; i++) {
        volume->now_ns += NS_PER_MS;
        dev_poll(volume->dev, true);
        replica_step(&founder->replica);
        fs_step(&founder->fs);
    }
}

static void start(struct founder *founder)
{
    *founder = (struct founder){.sim = rig_format(RIG_BLOCKS, RIG_LOG_BLOCKS, 1),
                                .net = {send_nothing, flush, backlog}};
    struct volume *volume = &founder->fs.engine.volume;
    struct error error;
    rig_require(replica_enrol(sim_dev(founder->sim), &(struct enrolment){.address = "a:1"}, &error),
                &error);
    rig_require(rig_open(&founder->fs, founder->sim, &error), &error);
    volume->report = report;
    volume->report_context = founder;
    rig_require(hard_state_read(volume, &founder->hard_state, &error), &error);
    rig_require(replica_open(&founder->replica, &founder->fs, &founder->hard_state, &founder->net,
                             &(struct replica_watcher){.context = NULL}, 1, &error),
                &error);
    run(founder);
}

static void stop(struct founder *founder)
{
    replica_close(&founder->replica);
    fs_close(&founder->fs);
    dev_close(sim_dev(founder->sim));
}

/* Sends a JOIN with one byte replaced, as often as it takes. Returns the count of members. */
static uint32_t members_after(struct founder *founder, size_t at, uint8_t byte)
{
    uint8_t message[sizeof(join)];
    memcpy(message, join, sizeof(join));
    struct encoder out = encoder_make(message + CLUSTER_AT, sizeof(uint64_t));
    encode_u64(&out, founder->hard_state.cluster);
    message[at] = byte;
    for (uint32_t i = 0; i < 3; i++) {
        repl_receive(founder->replica.repl, message, sizeof(message));
        run(founder);
    }
    struct repl_member members[REPL_MEMBERS_MAX];
    return repl_members(founder->replica.repl, members);
}

TEST(test_a_type_from_a_later_release_is_ignored_and_format_1_is_still_spoken)
{
    struct founder founder;
    start(&founder);
    assert_int_equal(members_after(&founder, TYPE_AT, UINT8_MAX), 1);
    assert_int_equal(members_after(&founder, FORMAT_AT, 1), 2);
    assert_int_equal(founder.complaints, 0);
    stop(&founder);
}

TEST(test_a_message_of_an_unknown_format_is_dropped_and_logged_once)
{
    struct founder founder;
    start(&founder);
    assert_int_equal(members_after(&founder, FORMAT_AT, SUPER_FORMAT_NEWEST + 1), 1);
    assert_int_equal(founder.complaints, 1);
    stop(&founder);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_type_from_a_later_release_is_ignored_and_format_1_is_still_spoken),
        cmocka_unit_test(test_a_message_of_an_unknown_format_is_dropped_and_logged_once),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
