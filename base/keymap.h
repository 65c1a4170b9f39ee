/* An ordered map of nodes embedded in their owners. It allocates nothing, so no change to it can
 * fail. Zeroed memory is an empty map. */
#ifndef BASE_KEYMAP_H
#define BASE_KEYMAP_H

#include "base/key.h"

#include <bsd/sys/tree.h>
#include <stddef.h>

struct keymap_node {
    RB_ENTRY(keymap_node) link;
    struct key key;
};

RB_HEAD(keymap, keymap_node);

static inline struct keymap_node *keymap_find(const struct keymap *map, struct key key)
{
    struct keymap_node *node = RB_ROOT(map);
    while (node && !key_equal(node->key, key))
        node = key_less(node->key, key) ? RB_RIGHT(node, link) : RB_LEFT(node, link);
    return node;
}

/* The first node at or after `key`. */
struct keymap_node *keymap_seek(const struct keymap *map, struct key key);
/* The first node within `range`. */
struct keymap_node *keymap_first_in(const struct keymap *map, struct key_range range);
struct keymap_node *keymap_first(const struct keymap *map);
struct keymap_node *keymap_next(struct keymap_node *node);
struct keymap_node *keymap_previous(struct keymap_node *node);

/* The node's key must be absent. */
void keymap_insert(struct keymap *map, struct keymap_node *node);
void keymap_remove(struct keymap *map, struct keymap_node *node);
/* Puts `node` in the place of `old`, which has the same key. */
void keymap_replace(struct keymap *map, struct keymap_node *old, struct keymap_node *node);
/* Empties the map, handing each node to `release`. */
void keymap_clear(struct keymap *map, void (*release)(struct keymap_node *node));
/* A `release` for nodes that are the first member of a plain allocation. */
void keymap_free_node(struct keymap_node *node);

#endif
