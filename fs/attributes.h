/* Changing an inode's attributes, with all that follows from one to another: its mode and its
 * access control list agree, and its flags forbid changes.
 *
 * Each takes the loaded inode, and updates and saves it. Lists and flags need format 2, and give
 * -E_OLD_FORMAT on an older store.
 */
#ifndef FS_ATTRIBUTES_H
#define FS_ATTRIBUTES_H

#include "fs/inode.h"

/* A change of attributes always sets the ctime. */
enum fs_set_flag {
    FS_SET_MODE = 1 << 0,
    FS_SET_UID = 1 << 1,
    FS_SET_GID = 1 << 2,
    FS_SET_SIZE = 1 << 3,
    FS_SET_ATIME = 1 << 4,
    FS_SET_MTIME = 1 << 5,
    FS_SET_ATIME_NOW = 1 << 6,
    FS_SET_MTIME_NOW = 1 << 7,
    FS_SET_CTIME = 1 << 8,
};

struct fs_attributes {
    uint32_t mode;
    uint32_t uid;
    uint32_t gid;
    uint64_t size;
    struct timespec atime;
    struct timespec mtime;
};

int fs_set_attributes(const struct fs_call *call, struct inode *inode, uint32_t flags,
                      const struct fs_attributes *wanted);
/* Replaces those of INODE_USER_FLAGS. */
int fs_set_flags(const struct fs_call *call, struct inode *inode, uint32_t flags);
/* Sets an extended attribute, with the `flags` of setxattr(2), or with NULL removes it. */
int fs_change_xattr(const struct fs_call *call, struct inode *inode, const char *name,
                    const void *value, size_t length, uint32_t flags);

/* Gives a new inode, which has been saved, what it inherits of its directory's default list. */
int fs_inherit_acl(const struct fs_call *call, const struct inode *dir, struct inode *inode);

#endif
