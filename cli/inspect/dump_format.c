#include "cli/inspect/dump_format.h"

#include <inttypes.h>
#include <stdio.h>

void dump_key(struct key key)
{
    static const char *const kinds[] = {
        [KEY_INODE] = "inode", [KEY_XATTR] = "xattr",   [KEY_NAME] = "name",
        [KEY_DATA] = "data",   [KEY_ORPHAN] = "orphan",
    };
    const uint32_t kind = key_kind(key);
    if (key_equal(key, KEY_MAX))
        (void)fputs("end", stdout);
    else if (kind < ARRAY_COUNT(kinds))
        (void)printf("%" PRIu64 ":%s:%" PRIx64, key_object(key), kinds[kind], key.lo);
    else
        (void)printf("%" PRIu64 ":%" PRIu32 ":%" PRIx64, key_object(key), kind, key.lo);
}

void dump_stripe(const struct stripe *stripe)
{
    const uint32_t count = stripe_blocks(stripe);
    (void)printf("%" PRIu32 " bytes", stripe->bytes);
    for (uint32_t first = 0, last = 0; first < count; first = ++last) {
        while (last + 1 < count && stripe->blocks[last + 1] == stripe->blocks[last] + 1)
            last++;
        (void)printf("%s%" PRIu64, first == 0 ? " in blocks " : ",", stripe->blocks[first]);
        if (last > first)
            (void)printf("-%" PRIu64, stripe->blocks[last]);
    }
}
