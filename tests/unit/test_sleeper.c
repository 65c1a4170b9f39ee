/* Every test runs twice: as the kernel is, and with epoll_pwait2 refused as an old one does. */
#include "tests/unit/testing.h"

#include "base/monotonic.h"
#include "base/util.h"
#include "mount/process/sleeper.h"
#include "tests/unit/filter.h"

#include <errno.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <sys/timerfd.h>
#include <unistd.h>

enum {
    EVENT,
    NOTHING,
    TIMER,
    SOURCES
};

static int fds[SOURCES];
static struct sleeper sleeper;

static int set_up(void **state)
{
    (void)state;
    fds[EVENT] = eventfd(0, EFD_CLOEXEC);
    fds[NOTHING] = -1;
    fds[TIMER] = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC);
    return sleeper_open(&sleeper, fds, SOURCES);
}

static int tear_down(void **state)
{
    (void)state;
    sleeper_close(&sleeper);
    return close(fds[EVENT]) | close(fds[TIMER]);
}

static int refuse_pwait2(void **state)
{
    (void)state;
    return !filter_system_calls(SYS_epoll_pwait2, SECCOMP_RET_ERRNO | ENOSYS, SECCOMP_RET_ALLOW);
}

static void start_timer(void)
{
    const struct itimerspec soon = {.it_value.tv_nsec = 5 * NS_PER_MS};
    assert_int_equal(timerfd_settime(fds[TIMER], 0, &soon, NULL), 0);
}

TEST(test_it_sleeps_until_the_deadline)
{
    const uint64_t deadline_ns = monotonic_ns() + 300 * NS_PER_US;
    assert_int_equal(sleeper_wait(&sleeper, deadline_ns), 0);
    assert_true(monotonic_ns() >= deadline_ns);
    assert_int_equal(sleeper_wait(&sleeper, 0), 0);
}

TEST(test_a_source_ends_the_sleep_and_is_named_while_it_is_readable)
{
    start_timer();
    assert_int_equal(sleeper_wait(&sleeper, UINT64_MAX), 1 << TIMER);
    start_timer();
    assert_int_equal(sleeper_wait(&sleeper, monotonic_ns() + 60 * NS_PER_S), 1 << TIMER);
    assert_int_equal(eventfd_write(fds[EVENT], 1), 0);
    assert_int_equal(sleeper_wait(&sleeper, 0), 1 << TIMER | 1 << EVENT);
}

TEST(test_an_ignored_source_wakes_nobody)
{
    assert_int_equal(eventfd_write(fds[EVENT], 1), 0);
    sleeper_ignore(&sleeper, fds[EVENT]);
    start_timer();
    assert_int_equal(sleeper_wait(&sleeper, UINT64_MAX), 1 << TIMER);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(test_it_sleeps_until_the_deadline, set_up, tear_down),
        cmocka_unit_test_setup_teardown(
            test_a_source_ends_the_sleep_and_is_named_while_it_is_readable, set_up, tear_down),
        cmocka_unit_test_setup_teardown(test_an_ignored_source_wakes_nobody, set_up, tear_down),
    };
    const int failed = cmocka_run_group_tests(tests, NULL, NULL);
    return failed + cmocka_run_group_tests(tests, refuse_pwait2, NULL);
}
