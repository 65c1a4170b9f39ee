#include "base/rangeset.h"

#include "base/util.h"

#include <errno.h>
#include <stdlib.h>

/* Keyed by its last key. No two spans overlap or touch. */
struct span {
    struct keymap_node node;
    struct key first;
};

static struct span *span_of(struct keymap_node *node)
{
    return CONTAINER_OF(node, struct span, node);
}

static bool starts_by_end_of(const struct span *span, struct key last)
{
    return !key_less(last, span->first) || key_equal(key_after(last), span->first);
}

int rangeset_add(struct rangeset *set, struct key_range range)
{
    const struct key from = key_equal(range.first, KEY_MIN) ? KEY_MIN : key_before(range.first);
    struct span *span = span_of(keymap_seek(&set->spans, from));
    if (!span || !starts_by_end_of(span, range.last)) {
        span = malloc(sizeof(*span));
        if (!span)
            return -ENOMEM;
        *span = (struct span){.node.key = range.last, .first = range.first};
        keymap_insert(&set->spans, &span->node);
        set->count++;
        return 0;
    }

    if (key_less(range.first, span->first))
        span->first = range.first;
    while (key_less(span->node.key, range.last)) {
        struct span *next = span_of(keymap_next(&span->node));
        if (!next || !starts_by_end_of(next, range.last)) {
            span->node.key = range.last;
            break;
        }
        keymap_remove(&set->spans, &next->node);
        span->node.key = next->node.key;
        free(next);
        set->count--;
    }
    return 0;
}

bool rangeset_overlaps(const struct rangeset *set, struct key_range range)
{
    const struct span *span = span_of(keymap_seek(&set->spans, range.first));
    return span && !key_less(range.last, span->first);
}

bool rangeset_covers(const struct rangeset *set, struct key_range range)
{
    const struct span *span = span_of(keymap_seek(&set->spans, range.last));
    return span && !key_less(range.first, span->first);
}

bool rangeset_first_gap(const struct rangeset *set, struct key_range range, struct key *key)
{
    const struct span *span = span_of(keymap_seek(&set->spans, range.first));
    const bool starts_inside = span && !key_less(range.first, span->first);
    *key = starts_inside ? key_after(span->node.key) : range.first;
    return !starts_inside || key_less(span->node.key, range.last);
}

bool rangeset_first_missing(const struct rangeset *set, struct key_range range,
                            struct key_range *missing)
{
    *missing = range;
    if (!rangeset_first_gap(set, range, &missing->first))
        return false;
    const struct span *next = span_of(keymap_seek(&set->spans, missing->first));
    if (next && !key_less(range.last, next->first))
        missing->last = key_before(next->first);
    return true;
}

bool rangeset_any(const struct rangeset *set, bool (*visit)(void *context, struct key_range range),
                  void *context)
{
    for (struct keymap_node *node = keymap_first(&set->spans); node; node = keymap_next(node)) {
        if (visit(context, (struct key_range){span_of(node)->first, node->key}))
            return true;
    }
    return false;
}

void rangeset_clear(struct rangeset *set)
{
    keymap_clear(&set->spans, keymap_free_node);
    set->count = 0;
}
