/* A B+tree's nodes in memory: reading them, writing the changed ones, and dropping the rest.
 * dev/btree.h searches and edits them, and has the invariants. */
#ifndef DEV_BTREE_CACHE_H
#define DEV_BTREE_CACHE_H

#include "dev/btree_node.h"
#include "dev/free_list.h"

/* A pointer to a node, on the device and in memory. */
struct btree_link {
    struct btree_ref ref;    /* zero while the node is changed and not yet placed */
    struct btree_node *node; /* NULL if it is not in memory */
};

struct btree {
    struct volume *volume;
    struct free_list *freed; /* receives the blocks that nodes give up */
    struct btree_link root;
    uint64_t nodes;      /* in memory */
    uint64_t nodes_kept; /* by the last btree_shed */
    uint32_t loading;
};

enum {
    BTREE_NODE_MEMORY_BYTES = 8192, /* about what a node takes in memory */
};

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

/* The blocks that btree_place would ask for. */
uint64_t btree_blocks_wanted(struct btree *tree);
/* Gives each changed node that has none its two blocks. */
void btree_place(struct btree *tree, void (*take)(void *context, uint64_t blocks[2]),
                 void *context);
/* Hands `emit` a transfer to write for each changed node, and updates root.ref. */
int btree_write(struct btree *tree, void (*emit)(void *context, struct transfer *transfer),
                void *context);
/* The nodes that are in memory and their children, which is all once every leaf has been read. */
uint64_t btree_count_nodes(const struct btree *tree);
/* Drops the leaves that are unchanged. */
void btree_shed(struct btree *tree);

/* ---- For dev/btree.c ---- */

/* Makes link->node usable. `level` is the one that it must have. */
int btree_cache_load(struct btree *tree, struct btree_link *link, int32_t level);
/* With a NULL value, a slot for a child. */
struct btree_slot *btree_slot_new(struct btree_key key, const uint8_t *value, uint32_t length);
struct btree_node *btree_node_new(struct btree *tree);
/* Frees the node and all below it. */
void btree_node_free(struct btree_node *node);

#endif
