/* A copy-on-write B+tree on the device, read on demand.
 *
 * 1. A call that needs a node which is not in memory starts its read and returns -E_WAIT.
 *    A call that fails has changed no entry.
 * 2. A node that is changed gives up its blocks, and so do all the nodes above it. The tree that
 *    the last superblock points at is never overwritten.
 * 3. Changes reach the device by btree_place, then btree_write. Nothing may change between the
 *    last btree_place and btree_write, and nothing is shed until the writes are done.
 */
#ifndef DEV_BTREE_H
#define DEV_BTREE_H

#include "base/buffer.h"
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

void btree_init(struct btree *tree, struct volume *volume, struct free_list *freed,
                const struct btree_ref *root);
void btree_destroy(struct btree *tree);

/* Finds the first entry at or after `key`; -ENOENT if there is none. The value is valid until the
 * tree next changes or is shed. */
int btree_seek(struct btree *tree, struct btree_key key, struct btree_entry *entry);
/* As btree_seek, for an entry whose key.key lies in the range. */
int btree_first_in(struct btree *tree, struct key_range range, struct btree_entry *entry);
int btree_put(struct btree *tree, const struct btree_entry *entry);
/* The key must be present. */
int btree_delete(struct btree *tree, struct btree_key key);
/* Deletes every entry whose key.key lies in the range. It may fail part-way. */
int btree_delete_range(struct btree *tree, struct key_range range);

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

#endif
