/* cmocka, with the headers that it needs before it. */
#ifndef TESTS_UNIT_TESTING_H
#define TESTS_UNIT_TESTING_H

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

/* Defines a test that has no use for cmocka's state. */
#define TEST(name) static void name(void **state __attribute__((unused)))

/* Over 1 in a build with sanitizers, where the longest tests do that fraction of their cases. */
static inline uint64_t testing_slowdown(void)
{
    const char *text = getenv("LAPSEFS_TEST_SLOWDOWN");
    const uint64_t factor = text ? strtoull(text, NULL, 10) : 1;
    return factor > 1 ? factor : 1;
}

#endif
