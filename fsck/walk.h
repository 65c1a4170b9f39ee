/* Walking an on-disk tree: both copies of every node, the levels, and each key against
 * its bounds. */
#ifndef FSCK_WALK_H
#define FSCK_WALK_H

#include "fsck/check.h"

struct walker {
    const char *name;
    enum fsck_kind kind;
    void (*visit)(struct check *check, const struct btree_entry *entry, void *context);
    void *context;
};

/* Visits the entries that can be read, in rising order. False if any node is lost. */
bool walk_tree(struct check *check, const struct btree_ref *root, const struct walker *walker);

#endif
