#include "base/units.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

static const char DIGITS[] = "0123456789";
static const char PREFIXES[] = "KMGTPE";

/* The bytes that a suffix stands for, or 0. */
static uint64_t suffix_unit(const char *suffix)
{
    if (!*suffix || strcasecmp(suffix, "B") == 0)
        return 1;
    const char *prefix = strchr(PREFIXES, toupper((unsigned char)*suffix));
    const char *rest = suffix + 1;
    if (!prefix || (*rest && strcasecmp(rest, "B") != 0 && strcasecmp(rest, "i") != 0 &&
                    strcasecmp(rest, "iB") != 0))
        return 0;
    return UINT64_C(1) << (10 * (prefix - PREFIXES + 1));
}

/* Exact for any number of digits: the sum stays below ten units, and a unit is at most 2^60. */
static uint64_t fraction_bytes(const char *digits, size_t count, uint64_t unit)
{
    uint64_t bytes = 0;
    while (count > 0)
        bytes = (bytes + (uint64_t)(digits[--count] - '0') * unit) / 10;
    return bytes;
}

int units_parse_bytes(const char *text, uint64_t *bytes)
{
    const size_t whole_digits = strspn(text, DIGITS);
    const char *fraction = text + whole_digits;
    size_t fraction_digits = 0;
    if (*fraction == '.') {
        fraction_digits = strspn(++fraction, DIGITS);
        if (fraction_digits == 0)
            return -EINVAL;
    }
    const char *suffix = fraction + fraction_digits;
    if (suffix[0] == ' ' && suffix[1])
        suffix++;
    const uint64_t unit = suffix_unit(suffix);
    if (whole_digits + fraction_digits == 0 || unit == 0 || (unit == 1 && fraction_digits > 0))
        return -EINVAL;

    uint64_t value = 0;
    for (size_t i = 0; i < whole_digits; i++) {
        if (__builtin_mul_overflow(value, 10, &value) ||
            __builtin_add_overflow(value, text[i] - '0', &value))
            return -ERANGE;
    }
    if (__builtin_mul_overflow(value, unit, &value))
        return -ERANGE;
    *bytes = value + fraction_bytes(fraction, fraction_digits, unit);
    return 0;
}

const char *units_format_bytes(uint64_t bytes, char text[UNITS_TEXT_MAX])
{
    if (bytes < 1024) {
        (void)snprintf(text, UNITS_TEXT_MAX, "%u B", (unsigned)bytes);
        return text;
    }
    const char *prefix = PREFIXES;
    uint64_t tenths;
    for (uint64_t unit = 1024;; unit *= 1024, prefix++) {
        tenths = bytes / unit * 10 + (bytes % unit * 10 + unit / 2) / unit;
        if (tenths < 10240)
            break;
    }
    const unsigned whole = (unsigned)(tenths / 10);
    const unsigned tenth = (unsigned)(tenths % 10);
    if (tenth == 0)
        (void)snprintf(text, UNITS_TEXT_MAX, "%u %ciB", whole, *prefix);
    else
        (void)snprintf(text, UNITS_TEXT_MAX, "%u.%u %ciB", whole, tenth, *prefix);
    return text;
}
