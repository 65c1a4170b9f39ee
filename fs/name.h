/* One name in a directory. */
#ifndef FS_NAME_H
#define FS_NAME_H

#include <stdbool.h>
#include <string.h>

/* Any bytes but '/' and NUL. It need not end in NUL. */
struct name {
    const char *bytes;
    size_t length;
};

static inline struct name name_of(const char *text)
{
    return (struct name){text, strlen(text)};
}

static inline bool name_equal(struct name a, struct name b)
{
    return a.length == b.length && memcmp(a.bytes, b.bytes, a.length) == 0;
}

#endif
