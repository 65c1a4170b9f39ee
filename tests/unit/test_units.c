/* Sizes, as people type and read them. */
#include "base/random.h"
#include "base/units.h"
#include "base/util.h"

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static uint64_t parsed(const char *text)
{
    uint64_t bytes = 0;
    if (units_parse_bytes(text, &bytes) != 0)
        fail_msg("'%s' was refused", text);
    return bytes;
}

static void assert_all_refused(const char *const texts[], size_t count, int expected)
{
    for (size_t i = 0; i < count; i++) {
        uint64_t bytes = 7;
        const int result = units_parse_bytes(texts[i], &bytes);
        if (result != expected || bytes != 7)
            fail_msg("'%s' gave %d", texts[i], result);
    }
}

static void test_sizes_read_as_people_type_them(void **state)
{
    (void)state;
    assert_int_equal(parsed("0"), 0);
    assert_int_equal(parsed("010"), 10);
    assert_int_equal(parsed("100B"), 100);
    assert_int_equal(parsed("4k"), 4 * KIB);
    assert_int_equal(parsed("512M"), 512 * MIB);
    assert_int_equal(parsed("64Mi"), 64 * MIB);
    assert_int_equal(parsed("10 MB"), 10 * MIB);
    assert_int_equal(parsed("2g"), 2 * GIB);
    assert_int_equal(parsed("3tib"), 3072 * GIB);
    assert_int_equal(parsed("1P"), MIB * GIB);
}

static void test_fractions_are_exact_and_round_down(void **state)
{
    (void)state;
    assert_int_equal(parsed("1.5GiB"), 1536 * MIB);
    assert_int_equal(parsed(".25k"), 256);
    assert_int_equal(parsed("0.1K"), 102);
    assert_int_equal(parsed("15.99999999999999999999999999E"), UINT64_MAX);
}

static void test_junk_is_refused(void **state)
{
    (void)state;
    static const char *const texts[] = {
        "",       " ",    "M",   "-1", "+1",  " 1",   "1 ",  "1.",   ".",     "1.5", "1.5B", "1.M",
        "1.2.3M", "1,5G", "1MM", "1X", "1iB", "0x10", "1e3", "1  M", "1MiBs", "1M ", "1\xff"};
    assert_all_refused(texts, ARRAY_COUNT(texts), -EINVAL);
}

static void test_overflow_is_refused(void **state)
{
    (void)state;
    static const char *const texts[] = {"18446744073709551616", "16E", "17179869184G",
                                        "99999999999999999999999"};
    assert_all_refused(texts, ARRAY_COUNT(texts), -ERANGE);
    assert_int_equal(parsed("18446744073709551615"), UINT64_MAX);
}

static void test_sizes_print_in_the_largest_unit_that_fits(void **state)
{
    (void)state;
    char text[UNITS_TEXT_MAX];
    assert_string_equal(units_format_bytes(0, text), "0 B");
    assert_string_equal(units_format_bytes(1023, text), "1023 B");
    assert_string_equal(units_format_bytes(8 * MIB, text), "8 MiB");
    assert_string_equal(units_format_bytes(1536 * MIB, text), "1.5 GiB");
    assert_string_equal(units_format_bytes(GIB - 1, text), "1 GiB");
    assert_string_equal(units_format_bytes(UINT64_MAX, text), "16 EiB");
}

static void test_a_printed_size_reads_back_within_a_twentieth(void **state)
{
    (void)state;
    struct random random = {1};
    for (int i = 0; i < 10000; i++) {
        char text[UNITS_TEXT_MAX];
        const uint64_t shift = 1 + random_below(&random, 63);
        const uint64_t bytes = random_next(&random) >> shift;
        assert_in_range(parsed(units_format_bytes(bytes, text)), bytes - bytes / 20,
                        bytes + bytes / 20);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_sizes_read_as_people_type_them),
        cmocka_unit_test(test_fractions_are_exact_and_round_down),
        cmocka_unit_test(test_junk_is_refused),
        cmocka_unit_test(test_overflow_is_refused),
        cmocka_unit_test(test_sizes_print_in_the_largest_unit_that_fits),
        cmocka_unit_test(test_a_printed_size_reads_back_within_a_twentieth),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
