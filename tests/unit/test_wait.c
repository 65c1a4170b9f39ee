/* Which waiters an event or a deadline wakes, and in what order. */
#include "base/util.h"
#include "base/wait.h"
#include "tests/unit/testing.h"

static struct waits waits;
static struct waiter waiters[3];
static uint32_t order; /* a decimal digit for each that was woken, from 1 */

static void on_woken(struct waiter *waiter)
{
    order = order * 10 + (uint32_t)(waiter - waiters) + 1;
}

static int set_up(void **state)
{
    (void)state;
    waits = (struct waits){.events = 0};
    order = 0;
    for (size_t i = 0; i < ARRAY_COUNT(waiters); i++)
        waiters[i] = (struct waiter){.woken = on_woken};
    return 0;
}

static void park(uint32_t number, int result)
{
    assert_int_equal(result, -E_WAIT);
    waits_park(&waits, &waiters[number - 1]);
}

TEST(test_an_event_wakes_only_those_who_named_it_and_in_their_order)
{
    park(3, wait_for(&waits, WAIT_SEGMENT, 7));
    park(2, wait_for(&waits, WAIT_SEGMENT, 8));
    park(1, wait_for(&waits, WAIT_SEGMENT, 7));
    waits_wake(&waits, WAIT_LOCK, 7);
    assert_int_equal(order, 0);
    waits_wake(&waits, WAIT_SEGMENT, 7);
    assert_int_equal(order, 31);
    waits_wake_all(&waits);
    assert_int_equal(order, 312);
}

TEST(test_a_durable_commit_wakes_those_up_to_it)
{
    for (uint32_t i = 1; i <= 3; i++)
        park(i, wait_for(&waits, WAIT_DURABLE, 10 + i));
    waits_wake_up_to(&waits, WAIT_DURABLE, 12);
    assert_int_equal(order, 12);
}

TEST(test_the_last_event_and_the_earliest_deadline_of_an_attempt_count)
{
    (void)wait_for(&waits, WAIT_SEGMENT, 1);
    (void)wait_until(&waits, 50);
    (void)wait_until(&waits, 90);
    park(1, wait_for(&waits, WAIT_SEGMENT, 2));
    park(2, wait_until(&waits, 70));
    waits_wake(&waits, WAIT_SEGMENT, 1);
    assert_int_equal(waits_expire(&waits, 49), 50);
    assert_int_equal(order, 0);
    assert_int_equal(waits_expire(&waits, 50), 70);
    assert_int_equal(order, 1);
    waits_unpark(&waits, &waiters[1]);
    assert_int_equal(waits_expire(&waits, 60), UINT64_MAX);
}

TEST(test_an_event_during_the_attempt_is_not_lost)
{
    const int result = wait_for(&waits, WAIT_SEGMENT, 1);
    waits_wake(&waits, WAIT_SEGMENT, 1);
    park(1, result);
    park(2, wait_yield(&waits));
    assert_int_equal(order, 12);
}

TEST(test_an_attempt_inherits_nothing_from_the_one_before)
{
    (void)wait_yield(&waits);
    waits_begin_attempt(&waits);
    park(1, wait_for(&waits, WAIT_ROOM, 0));
    assert_true(waiters[0].is_parked);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(test_an_event_wakes_only_those_who_named_it_and_in_their_order,
                               set_up),
        cmocka_unit_test_setup(test_a_durable_commit_wakes_those_up_to_it, set_up),
        cmocka_unit_test_setup(test_the_last_event_and_the_earliest_deadline_of_an_attempt_count,
                               set_up),
        cmocka_unit_test_setup(test_an_event_during_the_attempt_is_not_lost, set_up),
        cmocka_unit_test_setup(test_an_attempt_inherits_nothing_from_the_one_before, set_up),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
