/* Reading file locks as /proc lists them. */
#include "base/filelock.h"
#include "base/util.h"
#include "tests/unit/testing.h"

#include <sys/sysmacros.h>

static struct filelock_record parsed(const char *line)
{
    struct filelock_record record;
    if (!filelock_parse(line, &record))
        fail_msg("'%s' was refused", line);
    return record;
}

TEST(test_a_lock_on_bytes_has_its_range_owner_and_file)
{
    const struct filelock_record record =
        parsed("1: POSIX  ADVISORY  WRITE 812 00:2a:17 128 255\n");
    assert_int_equal(record.lock.mode, FILELOCK_EXCLUSIVE);
    assert_false(filelock_is_flock(record.lock.range));
    assert_int_equal(record.lock.range.first.lo, 128);
    assert_int_equal(record.lock.range.last.lo, 255);
    assert_int_equal(record.pid, 812);
    assert_int_equal(record.device, makedev(0, 0x2a));
    assert_int_equal(record.ino, 17);
}

TEST(test_an_open_files_lock_has_no_process_and_can_reach_the_end)
{
    const struct filelock_record record = parsed("2: OFDLCK ADVISORY  READ -1 08:01:9 0 EOF");
    assert_int_equal(record.lock.mode, FILELOCK_SHARED);
    assert_int_equal(record.lock.range.last.lo, INT64_MAX);
    assert_int_equal(record.pid, -1);
}

TEST(test_flock_is_apart_from_every_byte)
{
    const struct filelock_record record = parsed("3: FLOCK  ADVISORY  WRITE 5 08:01:9 0 EOF");
    assert_true(filelock_is_flock(record.lock.range));
    assert_false(key_range_overlaps(record.lock.range, FILELOCK_ALL_BYTES));
}

TEST(test_what_is_no_held_lock_is_refused)
{
    static const char *const lines[] = {
        "",
        "1: POSIX  ADVISORY  WRITE 812 00:2a:17 128",
        "1: -> POSIX  ADVISORY  WRITE 812 00:2a:17 128 EOF",
        "1: LEASE  ACTIVE    READ 812 00:2a:17 0 EOF",
        "1: POSIX  ADVISORY  UNLCK 812 00:2a:17 0 EOF",
        "1: POSIX  ADVISORY  WRITE 812 00:2a:17 9 8",
        "1: POSIX  ADVISORY  WRITE 812 00:2a:17 0 18446744073709551615",
    };
    struct filelock_record record;
    for (size_t i = 0; i < ARRAY_COUNT(lines); i++) {
        if (filelock_parse(lines[i], &record))
            fail_msg("'%s' was taken", lines[i]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_lock_on_bytes_has_its_range_owner_and_file),
        cmocka_unit_test(test_an_open_files_lock_has_no_process_and_can_reach_the_end),
        cmocka_unit_test(test_flock_is_apart_from_every_byte),
        cmocka_unit_test(test_what_is_no_held_lock_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
