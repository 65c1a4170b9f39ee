/* Sizes as people type and read them. */
#ifndef BASE_UNITS_H
#define BASE_UNITS_H

#include <stdint.h>

enum {
    UNITS_TEXT_MAX = 16
};

/* Reads 4096, 512M, 2g, 1.5GiB or "10 MB". Every suffix is a power of 1024, and a fraction is
 * rounded down to a byte. -EINVAL for anything else, -ERANGE beyond 64 bits. */
int units_parse_bytes(const char *text, uint64_t *bytes);

/* Writes "100 B", "8 MiB" or "1.5 GiB", to the nearest tenth, and returns `text`. */
const char *units_format_bytes(uint64_t bytes, char text[UNITS_TEXT_MAX]);

#endif
