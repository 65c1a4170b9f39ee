/* Replies that give the kernel something to cache, and so must be remembered. */
#ifndef MOUNT_UPCALL_REPLY_H
#define MOUNT_UPCALL_REPLY_H

#include "mount/upcall/upcall.h"

void reply_fill_stat(const struct inode *inode, struct stat *stat);
/* Counts the lookup. False if memory ran out. */
bool reply_fill_entry(struct upcall *upcall, const struct target *target, const struct inode *inode,
                      struct fuse_entry_param *entry);
/* Answers with an entry, or with an open file if `file` is set; undoes the count if that fails. */
void reply_entry(struct upcall *upcall, const struct target *target, double seconds,
                 const struct fuse_file_info *file);
/* Every entry for one node must have the same. */
uint32_t reply_generation(const struct server *server, uint64_t node, const struct inode *inode);

/* Replies for struct upcall_type: with the answer's inode, or its bytes. */
void reply_with_entry(struct upcall *upcall);
void reply_with_attr(struct upcall *upcall);
void reply_with_statx(struct upcall *upcall);
void reply_with_bytes(struct upcall *upcall);

#endif
