/* An operation as a value: what is asked of the file system, whoever asks, and its answer. */
#ifndef FS_OP_H
#define FS_OP_H

#include "fs/attributes.h"

/* Each is on the inode `ino`, or on the name `name` in it. All leave the inode that they were about
 * in the answer, but for FS_REMOVE, FS_RENAME and FS_BATCH. */
enum fs_opcode {
    FS_OWN, /* not the file system's: only the request's maker knows what it is */
    FS_LOOKUP,
    FS_MAKE,   /* `mode` and `umask`; a device's number in `offset`; a link's target in `other_name`
                */
    FS_LINK,   /* to `other_ino`; with `flags`, that is an unnamed file */
    FS_REMOVE, /* a directory if `mode` is one's */
    FS_RENAME, /* to `other_name` in `other_ino`, with the `flags` of renameat2(2) */
    FS_GET_ATTRIBUTES,
    FS_SET_ATTRIBUTES, /* those of `attributes` that `flags` names */
    FS_READ,           /* `size` bytes at `offset`, of a file or a link */
    FS_WRITE,          /* `data` at `offset` */
    FS_ALLOCATE,       /* `length` bytes at `offset`, with the `mode` of fallocate(2) */
    FS_COPY, /* `length` bytes from `other_offset` in `other_ino` to `offset`; gives `count` */
    FS_MAKE_UNNAMED, /* a file of `mode` and `umask`, as if in this directory */
    FS_SET_FLAGS,    /* to `flags` */
    FS_GET_XATTR,
    FS_LIST_XATTRS,
    FS_SET_XATTR, /* to `data`, with the `flags` of setxattr(2) */
    FS_REMOVE_XATTR,
    FS_BATCH, /* in `data`, as <lapsefs_ioctl.h> lays it out; the answer is a copy with the results
               */
    FS_OPCODES
};

struct fs_op {
    enum fs_opcode code;
    uint32_t mode;
    uint32_t flags;
    uint32_t umask;
    uint64_t ino;
    uint64_t other_ino;
    const char *name;
    const char *other_name;
    const void *data; /* `size` bytes, or NULL */
    size_t size;
    uint64_t offset;
    uint64_t other_offset;
    uint64_t length;
    struct fs_attributes attributes;
};

/* It starts zeroed, and its bytes are the caller's to free. */
struct fs_answer {
    int result;
    struct inode inode;
    struct buffer bytes;
    uint64_t count;
};

/* Any but FS_OWN and FS_BATCH. It can be attempted again with the same answer. */
int fs_perform(const struct fs_call *call, const struct fs_op *op, struct fs_answer *answer);
/* The same for one from FS_GET_ATTRIBUTES on, once the caller has loaded answer->inode. */
int fs_perform_on_inode(const struct fs_call *call, const struct fs_op *op,
                        struct fs_answer *answer);

#endif
