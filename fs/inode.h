/* Loading and saving inodes in a transaction. */
#ifndef FS_INODE_H
#define FS_INODE_H

#include "fs/call.h"
#include "fs/inode_format.h"

/* -E_NO_INODE if there is no such inode. */
int inode_load(const struct fs_call *call, uint64_t ino, struct inode *inode);
int inode_save(const struct fs_call *call, const struct inode *inode);
int inode_mark_orphan(const struct fs_call *call, uint64_t ino);
/* For an inode that is getting its first name. */
int inode_unmark_orphan(const struct fs_call *call, const struct inode *inode);

/* Sets the times of a change to its content. */
void inode_touch(const struct fs_call *call, struct inode *inode);
#endif
