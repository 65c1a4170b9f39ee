/* Inodes. The value at {ino, KEY_INODE, 0} is 84 bytes:
 *
 *   mode:u32 uid:u32 gid:u32 generation:u32 xattr_bytes:u32 links:u32 place:u64 size:u64 blocks:u64
 *   atime mtime ctime, each seconds:i64 nanoseconds:u32
 *
 * In format 2 it goes on with btime and flags:u32, for 100 bytes, unless both are zero.
 *
 * Changes to timestamps, to the count of blocks, and to a directory's size and links are
 * commutative: they are no conflict, and are merged at commit.
 */
#ifndef FS_INODE_FORMAT_H
#define FS_INODE_FORMAT_H

#include "changeset/changeset.h"

#include <sys/stat.h>
#include <time.h>

enum {
    INODE_ROOT = 1,
    INODE_BYTES = 84,
    INODE_BYTES_MAX = 100
};

enum inode_flag {
    /* Those of chattr(1), with the values of <linux/fs.h>. */
    INODE_IMMUTABLE = 0x10,
    INODE_APPEND_ONLY = 0x20,
    INODE_NO_DUMP = 0x40,
    INODE_NO_ATIME = 0x80,
    INODE_USER_FLAGS = 0xf0,
    INODE_PROTECTED = INODE_IMMUTABLE | INODE_APPEND_ONLY,
    INODE_INHERITED = INODE_NO_DUMP | INODE_NO_ATIME,

    /* It has that extended attribute, so an inode without one never has to look. */
    INODE_HAS_ACL = 0x1,
    INODE_HAS_DEFAULT_ACL = 0x2,
};

struct inode {
    uint64_t ino; /* used again only if a crash has lost its inode */
    uint32_t mode;
    uint32_t uid;
    uint32_t gid;
    uint32_t generation; /* of its data; blocks of any other await the reaper */
    uint32_t xattr_bytes;
    uint32_t links;  /* 0: an orphan */
    uint64_t place;  /* a directory's parent, or a device's number */
    uint64_t size;   /* a directory's is its count of names */
    uint64_t blocks; /* data items */
    struct timespec atime;
    struct timespec mtime;
    struct timespec ctime;
    struct timespec btime; /* zero: it is not known */
    uint32_t flags;
};

static inline struct key inode_key(uint64_t ino)
{
    return key_make(ino, KEY_INODE, 0);
}

/* The mark that tells the reaper of an inode. Its value is empty. */
static inline struct key inode_orphan_key(uint64_t ino)
{
    return key_make(0, KEY_ORPHAN, ino);
}

static inline bool inode_has_btime(const struct inode *inode)
{
    return inode->btime.tv_sec != 0 || inode->btime.tv_nsec != 0;
}

static inline bool inode_is_protected_file(const struct inode *inode)
{
    return (inode->flags & INODE_PROTECTED) && S_ISREG(inode->mode);
}

/* Whether its flags can fail an open, or a test for write access. */
static inline bool inode_restricts_access(const struct inode *inode)
{
    return inode_is_protected_file(inode) || (inode->flags & INODE_IMMUTABLE);
}

/* Returns how many bytes it has filled. Only `btime` and `flags` decide that. */
uint32_t inode_encode(const struct inode *inode, uint8_t *bytes);
/* False if the item is no well-formed inode. */
bool inode_decode(const struct item *item, struct inode *inode);

/* The three-way merge of inodes. */
merge_fn inode_merge;

bool inode_same_time(struct timespec a, struct timespec b);
/* Whether the change from one to the other is more than commutative. */
bool inode_change_conflicts(const struct inode *a, const struct inode *b);

#endif
