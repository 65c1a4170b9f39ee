/* What a member makes of messages from other releases. The bytes here are version 1's, for good. */
#include "tests/cluster/solo.h"
#include "tests/unit/testing.h"

enum {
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
    struct solo solo;
    uint32_t complaints;
};

static void report(void *context, const char *text)
{
    ((struct founder *)context)->complaints += strstr(text, "a member of format 3") != NULL;
}

static void start(struct founder *founder)
{
    struct settings *settings = &founder->solo.fs.engine.settings;
    founder->complaints = 0;
    solo_open(&founder->solo, solo_enrol(NULL));
    settings->report = report;
    settings->report_context = founder;
    solo_run(&founder->solo);
}

/* A member that has failed ignores every message too. */
static void stop(struct founder *founder)
{
    assert_int_equal(engine_failure(&founder->solo.fs.engine), 0);
    solo_close(&founder->solo);
}

/* Sends a JOIN with one byte replaced, as often as it takes. Returns the count of members. */
static uint32_t members_after(struct founder *founder, size_t at, uint8_t byte)
{
    uint8_t message[sizeof(join)];
    memcpy(message, join, sizeof(join));
    struct encoder out = encoder_make(message + CLUSTER_AT, sizeof(uint64_t));
    encode_u64(&out, founder->solo.hard_state.cluster);
    message[at] = byte;
    for (uint32_t i = 0; i < 3; i++) {
        repl_receive(founder->solo.replica.repl, message, sizeof(message));
        solo_run(&founder->solo);
    }
    struct repl_member members[REPL_MEMBERS_MAX];
    return repl_members(founder->solo.replica.repl, members);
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
