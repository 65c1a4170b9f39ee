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

#include "dev/btree_cache.h"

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

#endif
