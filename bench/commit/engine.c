#include "bench/commit/engine.h"

#include <err.h>
#include <stdlib.h>
#include <string.h>

void engine_deliver(const struct record_set *set, size_t index, const void *value, size_t size)
{
    if (!value)
        errx(EXIT_FAILURE, "lost data: record %u is missing", set->keys[index]);
    if (size != set->size)
        errx(EXIT_FAILURE, "wrong data: record %u has %zu bytes, not %zu", set->keys[index], size,
             set->size);
    memcpy(record_set_value(set, index), value, size);
}
