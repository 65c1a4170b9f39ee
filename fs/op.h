/* An operation as a value: what is asked of the file system, whoever asks, and its answer. */
#ifndef FS_OP_H
#define FS_OP_H

#include "fs/inode.h"

/* Each is on the inode `ino`, or on the name `name` in it. All leave the inode that they were about
 * in the answer, but for FS_REMOVE, FS_RENAME and FS_BATCH. */
enum fs_opcode {
    FS_OWN, /* not the file system's: only the request's maker knows what it is */
    FS_LOOKUP,
    FS_MAKE,   /* `mode`; a device's number in `offset`; a link's target in `other_name` */
    FS_LINK,   /* to `other_ino` */
    FS_REMOVE, /* a directory if `mode` is one's */
    FS_RENAME, /* to `other_name` in `other_ino`, with the `flags` of renameat2(2) */
    FS_GET_ATTRIBUTES,
    FS_SET_ATTRIBUTES, /* those of `attributes` that `flags` names */
    FS_READ,           /* `size` bytes at `offset`, of a file or a link */
    FS_WRITE,          /* `data` at `offset` */
    FS_ALLOCATE,       /* `length` bytes at `offset`, with the `mode` of fallocate(2) */
    FS_GET_XATTR,
    FS_LIST_XATTRS,
    FS_SET_XATTR, /* to `data`, with the `flags` of setxattr(2) */
    FS_REMOVE_XATTR,
    FS_BATCH, /* in `data`, as <lapsefs_ioctl.h> lays it out; the answer is a copy with the results
               */
    FS_OPCODES
};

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

struct fs_op {
    enum fs_opcode code;
    uint32_t mode;
    uint32_t flags;
    uint64_t ino;
    uint64_t other_ino;
    const char *name;
    const char *other_name;
    const void *data; /* `size` bytes, or NULL */
    size_t size;
    uint64_t offset;
    uint64_t length;
    struct fs_attributes attributes;
};

/* It starts zeroed, and its bytes are the caller's to free. */
struct fs_answer {
    int result;
    struct inode inode;
    struct buffer bytes;
};

/* Any but FS_OWN and FS_BATCH. It can be attempted again with the same answer. */
int fs_perform(const struct fs_call *call, const struct fs_op *op, struct fs_answer *answer);
/* The same for one from FS_GET_ATTRIBUTES on, once the caller has loaded answer->inode. */
int fs_perform_on_inode(const struct fs_call *call, const struct fs_op *op,
                        struct fs_answer *answer);

#endif
