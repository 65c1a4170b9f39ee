/* Parts of the kernel's FUSE protocol that libfuse 3.10, or its headers, do not have.
 *
 * The channel passes such a request to libfuse as the older one that has the same arguments, and
 * keeps its true opcode for the handler.
 */
#ifndef MOUNT_UPCALL_PROTOCOL_H
#define MOUNT_UPCALL_PROTOCOL_H

#include <stdint.h>

enum {
    PROTOCOL_SYNCFS = 50,  /* as STATFS */
    PROTOCOL_TMPFILE = 51, /* as CREATE */
    PROTOCOL_STATX = 52,   /* as GETATTR */
};

/* Linux 5.14. Before 5.13, which has no number of its own, anyone's FS_IOC_SETFLAGS is passed on.
 */
enum {
    PROTOCOL_MINOR_CHECKS_CHATTR = 34
};

/* The handshake's second word of flags, which it has if the first has PROTOCOL_INIT_EXT. */
enum {
    PROTOCOL_INIT_EXT = 1 << 30,
    PROTOCOL_INIT_IN_FLAGS2_AT = 16,
    PROTOCOL_INIT_OUT_FLAGS2_AT = 32,
    PROTOCOL_HAS_SYNCFS = 1 << (44 - 32), /* offered to root, from 7.47 on */
};

struct protocol_time {
    int64_t seconds;
    uint32_t nanoseconds;
    uint32_t reserved;
};

struct protocol_statx_out {
    uint64_t valid_seconds;
    uint32_t valid_nanoseconds;
    uint32_t flags;
    uint64_t reserved[2];

    uint32_t mask;
    uint32_t block_size;
    uint64_t attributes;
    uint32_t links;
    uint32_t uid;
    uint32_t gid;
    uint16_t mode;
    uint16_t padding;
    uint64_t ino;
    uint64_t size;
    uint64_t blocks;
    uint64_t attributes_mask;
    struct protocol_time atime;
    struct protocol_time btime;
    struct protocol_time ctime;
    struct protocol_time mtime;
    uint32_t rdev_major;
    uint32_t rdev_minor;
    uint32_t dev_major;
    uint32_t dev_minor;
    uint64_t more_reserved[14];
};

_Static_assert(sizeof(struct protocol_statx_out) == 288, "as struct fuse_statx_out");

#endif
