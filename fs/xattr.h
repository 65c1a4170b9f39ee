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

/* These two append to `out`, which the caller frees. Names in `trusted.` are listed only with
 * `trusted`. */
int fs_get_xattr(const struct fs_call *call, const struct inode *inode, const char *name,
                 struct buffer *out);
int fs_list_xattrs(const struct fs_call *call, const struct inode *inode, bool trusted,
                   struct buffer *out);

/* `flags` as for setxattr(2). */
int fs_set_xattr(const struct fs_call *call, struct inode *inode, const char *name,
                 const void *value, size_t length, uint32_t flags);
int fs_remove_xattr(const struct fs_call *call, struct inode *inode, const char *name);

#endif
