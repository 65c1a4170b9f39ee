/* Extended attributes. An inode's are one stream at {ino, KEY_XATTR, 0}, of entries:
 *
 *   name_length:u8  name  length:varint  value
 */
#ifndef FS_XATTR_H
#define FS_XATTR_H

#include "fs/inode.h"

enum {
    XATTR_VALUE_BYTES_MAX = 65536,
    XATTR_TOTAL_BYTES_MAX = 2 * 65536
};

bool xattr_is_well_formed(const struct buffer *all);
/* The inode's flag for an attribute of this name: 0 unless it is an access control list. */
uint32_t xattr_acl_flag(const char *name);
/* The flags for the valid lists in a well-formed stream. */
uint32_t xattr_acl_flags_in(const struct buffer *all);
/* Loads a list that the inode's flags say it has. -EIO unless it is there and valid. */
int xattr_load_acl(const struct fs_call *call, const struct inode *inode, const char *name,
                   struct buffer *acl);

/* These two append to `out`, which the caller frees. Names in `trusted.` are listed only with
 * `trusted`. */
int fs_get_xattr(const struct fs_call *call, const struct inode *inode, const char *name,
                 struct buffer *out);
int fs_list_xattrs(const struct fs_call *call, const struct inode *inode, bool trusted,
                   struct buffer *out);

/* These change the stream alone: a caller's changes go through fs/attributes.h. `flags` as for
 * setxattr(2). */
int fs_set_xattr(const struct fs_call *call, struct inode *inode, const char *name,
                 const void *value, size_t length, uint32_t flags);
int fs_remove_xattr(const struct fs_call *call, struct inode *inode, const char *name);

#endif
