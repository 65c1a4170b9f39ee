#include "cli/diff/lines.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
    UNREACHED = -1
};

static uint32_t line_size(const struct buffer *bytes, size_t start)
{
    const uint8_t *newline = memchr(bytes->bytes + start, '\n', bytes->size - start);
    return (uint32_t)((newline ? (size_t)(newline + 1 - bytes->bytes) : bytes->size) - start);
}

int lines_split(const struct buffer *bytes, struct text *text)
{
    assert(bytes->size < (size_t)1 << 30);
    size_t count = 0;
    for (size_t start = 0; start < bytes->size; start += line_size(bytes, start))
        count++;
    *text = (struct text){(const char *)bytes->bytes, calloc(count + 1, sizeof(*text->lines)), 0};
    if (!text->lines)
        return -ENOMEM;
    for (uint32_t start = 0, size; start < bytes->size; start += size) {
        size = line_size(bytes, start);
        text->lines[text->count++] = (struct text_line){start, size & INT32_MAX, false};
    }
    return 0;
}

void lines_free(struct text *text)
{
    free(text->lines);
    *text = (struct text){0};
}

/* A path is known by its edits, and by how many of those are deletions. */
struct search {
    struct text before; /* what is left of each */
    struct text after;
    int32_t *reach; /* for each path, the lines of `before` that it has passed */
};

struct path {
    int32_t edits;
    int32_t deletions;
};

static int32_t *reach_of(const struct search *search, struct path path)
{
    return &search->reach[path.edits * (path.edits + 1) / 2 + path.deletions];
}

/* The lines of `after` that a path has passed, when it has passed `x` of `before`. */
static int32_t other_reach(struct path path, int32_t x)
{
    return x - path.deletions + (path.edits - path.deletions);
}

static bool are_equal(const struct search *search, int32_t x, int32_t y)
{
    const struct text_line old = search->before.lines[x];
    const struct text_line new = search->after.lines[y];
    return old.size ==
           new.size &&memcmp(search->before.bytes + old.start, search->after.bytes + new.start,
                             old.size) == 0;
}

/* Where the path is just after its last edit, taking the better of the two ways there. */
static int32_t after_last_edit(const struct search *search, struct path path, bool *deletes)
{
    int32_t by_deletion = UNREACHED;
    int32_t by_insertion = UNREACHED;
    if (path.deletions > 0) {
        const int32_t x = *reach_of(search, (struct path){path.edits - 1, path.deletions - 1});
        by_deletion = x != UNREACHED && x < search->before.count ? x + 1 : UNREACHED;
    }
    if (path.deletions < path.edits) {
        const int32_t x = *reach_of(search, (struct path){path.edits - 1, path.deletions});
        by_insertion = other_reach(path, x) <= search->after.count ? x : UNREACHED;
    }
    *deletes = by_deletion > by_insertion;
    return *deletes ? by_deletion : by_insertion;
}

/* Returns the lines of both texts that the path passes. */
static int32_t extend(const struct search *search, struct path path)
{
    bool deletes;
    int32_t x = path.edits == 0 ? 0 : after_last_edit(search, path, &deletes);
    while (x != UNREACHED && x < search->before.count &&
           other_reach(path, x) < search->after.count && are_equal(search, x, other_reach(path, x)))
        x++;
    *reach_of(search, path) = x;
    return x == UNREACHED ? UNREACHED : x + other_reach(path, x);
}

/* Of paths that get equally far it takes the most even, since texts tend to stay in step. */
static struct path find_furthest(const struct search *search)
{
    for (int32_t edits = 0;; edits++) {
        struct path best = {edits, 0};
        int32_t furthest = UNREACHED;
        for (struct path path = best; path.deletions <= edits; path.deletions++) {
            const int32_t passed = extend(search, path);
            if (passed > furthest || (passed == furthest && 2 * path.deletions <= edits)) {
                furthest = passed;
                best = path;
            }
        }
        assert(furthest != UNREACHED);
        if (furthest == search->before.count + search->after.count || edits == LINES_SEARCH_MAX)
            return best;
    }
}

static void mark(const struct search *search, struct path path)
{
    for (; path.edits > 0; path.edits--) {
        bool deletes;
        const int32_t x = after_last_edit(search, path, &deletes);
        if (deletes)
            search->before.lines[x - 1].changed = true;
        else
            search->after.lines[other_reach(path, x) - 1].changed = true;
        path.deletions -= deletes;
    }
}

static void skip(struct text *text, int32_t count)
{
    text->lines += count;
    text->count -= count;
}

int lines_compare(const struct text *before, const struct text *after)
{
    const size_t paths = (size_t)(LINES_SEARCH_MAX + 1) * (LINES_SEARCH_MAX + 2) / 2;
    struct search search = {*before, *after, malloc(paths * sizeof(int32_t))};
    if (!search.reach)
        return -ENOMEM;
    while (search.before.count > 0 && search.after.count > 0) {
        const struct path path = find_furthest(&search);
        const int32_t x = *reach_of(&search, path);
        mark(&search, path);
        skip(&search.before, x);
        skip(&search.after, other_reach(path, x));
    }
    for (int32_t i = 0; i < search.before.count; i++)
        search.before.lines[i].changed = true;
    for (int32_t i = 0; i < search.after.count; i++)
        search.after.lines[i].changed = true;
    free(search.reach);
    return 0;
}
