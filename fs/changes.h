/* A transaction's changes in the file system's terms: for the kernel's caches, and for people. */
#ifndef FS_CHANGES_H
#define FS_CHANGES_H

#include "fs/trail.h"
#include "fs/tree.h"

/* Any callback may be NULL. All that is about one inode comes together, the inode first. */
struct fs_observer {
    /* `before` or `after` is NULL where the inode did not, or does not, exist. */
    int (*inode)(void *context, const struct inode *before, const struct inode *after);
    int (*xattrs)(void *context, uint64_t ino);
    /* The inodes that the name did and does stand for; 0 for none. */
    int (*name)(void *context, struct place place, uint64_t before, uint64_t after);
    int (*block)(void *context, uint64_t ino, uint64_t block, const struct txn_change *change);
    void *context;
};

/* A visitor for txn_each_change, whose context is a struct fs_observer. */
int changes_observe(void *context, const struct txn_change *change);

/* Appends the entries of LAPSEFS_REPORT_CHANGES, sorted by path. */
int changes_list(struct txn *txn, const struct trail *trail, struct buffer *out);

/* Counts the files, other than directories, that those entries call modified, under any name. */
int changes_count_modified(struct txn *txn, uint64_t *count);

/* Appends the path, with its NUL, that made the commit conflict. */
int changes_conflict(const struct txn *txn, const struct trail *trail, struct buffer *out);
/* The same, but it ends at a directory that the caller may not list. Removing a directory reads its
 * names without needing that right. */
int changes_conflict_for(const struct fs_call *call, struct buffer *out);

#endif
