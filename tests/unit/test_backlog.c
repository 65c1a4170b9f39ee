#include "tests/unit/testing.h"

#include "mount/queue/backlog.h"

enum {
    THREAD = 7,
    OTHER = THREAD + BACKLOG_THREADS
};

TEST(test_an_empty_read_passes_only_the_marks_before_it)
{
    struct backlog backlog = {0};
    const uint64_t mark = backlog_mark(&backlog);
    assert_false(backlog_has_passed(&backlog, mark));
    backlog_note_empty(&backlog);
    assert_true(backlog_has_passed(&backlog, mark));
    assert_false(backlog_has_passed(&backlog, backlog_mark(&backlog)));
}

TEST(test_a_thread_must_ask_twice_after_the_mark)
{
    struct backlog backlog = {0};
    backlog_note_request(&backlog, THREAD);
    const uint64_t mark = backlog_mark(&backlog);
    backlog_note_request(&backlog, THREAD);
    backlog_note_request(&backlog, OTHER);
    assert_false(backlog_has_passed(&backlog, mark));
    backlog_note_request(&backlog, OTHER);
    assert_true(backlog_has_passed(&backlog, mark));
}

TEST(test_endless_requests_in_the_background_pass_a_mark_at_last)
{
    struct backlog backlog = {0};
    const uint64_t mark = backlog_mark(&backlog);
    for (uint32_t i = 0; i < BACKLOG_MAX; i++)
        backlog_note_request(&backlog, 0);
    assert_false(backlog_has_passed(&backlog, mark));
    backlog_note_request(&backlog, 0);
    assert_true(backlog_has_passed(&backlog, mark));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_an_empty_read_passes_only_the_marks_before_it),
        cmocka_unit_test(test_a_thread_must_ask_twice_after_the_mark),
        cmocka_unit_test(test_endless_requests_in_the_background_pass_a_mark_at_last),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
