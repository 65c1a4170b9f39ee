/* Permissions, as the kernel would check them, for calls that it has not checked. */
#ifndef FS_ACCESS_H
#define FS_ACCESS_H

#include "fs/inode.h"

enum {
    ACCESS_SEARCH = 1,
    ACCESS_WRITE = 2,
    ACCESS_READ = 4
};

/* Whether access_check must read the inode's access control list, and so needs a step. */
bool access_needs_acl(const struct fs_call *call, const struct inode *inode);
/* 0 or -EACCES, or what reading that list gives. */
int access_check(const struct fs_call *call, const struct inode *inode, uint32_t wanted);
/* Whether the caller may take `victim`'s name out of `dir`: -EACCES, or -EPERM if that is sticky
 * or the flags of either forbid it. The flags bind calls that the kernel has checked, too. */
int access_check_removal(const struct fs_call *call, const struct inode *dir,
                         const struct inode *victim);
/* In a sticky directory that all may write, the link must be the caller's or the owner's. */
int access_check_follow(const struct fs_call *call, const struct inode *dir,
                        const struct inode *link);

/* -EFBIG if the caller may not write a file up to this size, or extend one to it. */
int access_check_size(const struct fs_call *call, uint64_t bytes);

/* Whether the caller may have the set-group-id bit on a file of this group. */
bool access_keeps_setgid(const struct fs_call *call, uint32_t gid);
/* The mode after the caller changes the file's owner, and after it writes to the file. */
uint32_t access_mode_after_chown(const struct fs_call *call, const struct inode *inode);
uint32_t access_mode_after_write(const struct fs_call *call, const struct inode *inode);

#endif
