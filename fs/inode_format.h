/* Inodes. The value at {ino, KEY_INODE, 0} is 84 bytes:
 *
 *   mode:u32 uid:u32 gid:u32 generation:u32 xattr_bytes:u32 links:u32 place:u64 size:u64 blocks:u64
 *   atime mtime ctime, each seconds:i64 nanoseconds:u32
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
    INODE_BYTES = 84
};

struct inode {
    uint64_t ino; /* never used twice */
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

/* Fills INODE_BYTES. */
void inode_encode(const struct inode *inode, uint8_t *bytes);
/* False if the item is no well-formed inode. */
bool inode_decode(const struct item *item, struct inode *inode);

/* The three-way merge of inodes. */
merge_fn inode_merge;

bool inode_same_time(struct timespec a, struct timespec b);
/* Whether the change from one to the other is more than commutative. */
bool inode_change_conflicts(const struct inode *a, const struct inode *b);

#endif
