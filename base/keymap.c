#include "base/keymap.h"

#include <assert.h>
#include <stdlib.h>

static inline int compare(const struct keymap_node *a, const struct keymap_node *b)
{
    return key_less(a->key, b->key) ? -1 : key_less(b->key, a->key);
}

RB_GENERATE_INTERNAL(keymap, keymap_node, link, compare, __attribute__((unused)) static) // NOLINT

struct keymap_node *keymap_seek(const struct keymap *map, struct key key)
{
    struct keymap_node *found = NULL;
    for (struct keymap_node *node = RB_ROOT(map); node;) {
        if (key_less(node->key, key)) {
            node = RB_RIGHT(node, link);
        } else if (key_equal(node->key, key)) {
            return node;
        } else {
            found = node;
            node = RB_LEFT(node, link);
        }
    }
    return found;
}

struct keymap_node *keymap_first_in(const struct keymap *map, struct key_range range)
{
    struct keymap_node *node = keymap_seek(map, range.first);
    return node && !key_less(range.last, node->key) ? node : NULL;
}

struct keymap_node *keymap_first(const struct keymap *map)
{
    return keymap_seek(map, KEY_MIN);
}

struct keymap_node *keymap_next(struct keymap_node *node)
{
    return RB_NEXT(keymap, NULL, node);
}

struct keymap_node *keymap_previous(struct keymap_node *node)
{
    return RB_PREV(keymap, NULL, node);
}

void keymap_insert(struct keymap *map, struct keymap_node *node)
{
    const struct keymap_node *twin = RB_INSERT(keymap, map, node);
    assert(!twin);
    (void)twin;
}

void keymap_remove(struct keymap *map, struct keymap_node *node)
{
    RB_REMOVE(keymap, map, node);
}

void keymap_replace(struct keymap *map, struct keymap_node *old, struct keymap_node *node)
{
    assert(key_equal(old->key, node->key));
    node->link = old->link;
    struct keymap_node *parent = RB_PARENT(node, link);
    if (!parent)
        RB_ROOT(map) = node;
    else if (RB_LEFT(parent, link) == old)
        RB_LEFT(parent, link) = node;
    else
        RB_RIGHT(parent, link) = node;
    if (RB_LEFT(node, link))
        RB_PARENT(RB_LEFT(node, link), link) = node;
    if (RB_RIGHT(node, link))
        RB_PARENT(RB_RIGHT(node, link), link) = node;
}

void keymap_clear(struct keymap *map, void (*release)(struct keymap_node *node))
{
    /* Rotating left children up flattens the tree as it goes, so no stack is needed. */
    struct keymap_node *node = RB_ROOT(map);
    while (node) {
        struct keymap_node *next = RB_LEFT(node, link);
        if (next) {
            RB_LEFT(node, link) = RB_RIGHT(next, link);
            RB_RIGHT(next, link) = node;
        } else {
            next = RB_RIGHT(node, link);
            release(node);
        }
        node = next;
    }
    RB_INIT(map);
}

void keymap_free_node(struct keymap_node *node)
{
    free(node);
}
