/* Nodes in memory: what btree.c, which edits them, shares with btree_cache.c, which moves them to
 * and from the device. */
#ifndef DEV_BTREE_CACHE_H
#define DEV_BTREE_CACHE_H

#include "dev/btree.h"

struct btree_slot {
    struct btree_key key;
    struct btree_link child; /* above the leaves */
    uint32_t length;         /* of the value as encoded */
    uint8_t value[];         /* in leaves */
};

enum {
    BTREE_ANY_LEVEL = -1
};

struct btree_node {
    struct btree *tree;
    struct btree_ref source; /* where it is being read from */
    bool is_loading;
    int error; /* of its read */
    uint64_t retry_ns;
    int32_t level;
    bool changed;
    uint32_t count;
    struct btree_slot *slots[BTREE_ENTRIES_MAX + 1]; /* one more than fits, until it is split */
};

/* Makes link->node usable. `level` is the one that it must have. */
int btree_cache_load(struct btree *tree, struct btree_link *link, int32_t level);
/* With a NULL value, a slot for a child. */
struct btree_slot *btree_slot_new(struct btree_key key, const uint8_t *value, uint32_t length);
struct btree_node *btree_node_new(struct btree *tree);
/* Frees the node and all below it. */
void btree_node_free(struct btree_node *node);

#endif
