/* A file's content and attributes. Each takes the loaded inode, and updates and saves it. */
#ifndef FS_FILE_H
#define FS_FILE_H

#include "fs/inode.h"

#define FILE_COPY_BYTES_MAX MIB /* in one call, as for a write */

/* Reads up to *length bytes, and sets *length to the count. */
int fs_read(const struct fs_call *call, struct inode *inode, uint64_t offset, void *bytes,
            uint64_t *length);
/* Whether the transaction has read the `count` blocks just before `offset`. */
bool fs_is_reading_on(const struct fs_call *call, struct inode *inode, uint64_t offset,
                      uint64_t count);
int fs_write(const struct fs_call *call, struct inode *inode, uint64_t offset, const void *bytes,
             uint64_t length);
/* Copies up to *length bytes, and sets *length to the count. Holes stay holes. Within one file the
 * two ranges must not overlap, and `from` may be `to`. */
int fs_copy(const struct fs_call *call, struct inode *from, uint64_t from_offset, struct inode *to,
            uint64_t offset, uint64_t *length);
int fs_truncate(const struct fs_call *call, struct inode *inode, uint64_t size);

/* As fallocate(2), with FALLOC_FL_KEEP_SIZE, PUNCH_HOLE and ZERO_RANGE. */
int fs_allocate(const struct fs_call *call, struct inode *inode, uint32_t mode, uint64_t offset,
                uint64_t length);
/* The errors that fs_allocate gives for its arguments. */
int fs_check_allocation(const struct fs_call *call, const struct inode *inode, uint32_t mode,
                        uint64_t offset, uint64_t length);
/* As lseek(2) with SEEK_HOLE or SEEK_DATA. If it must wait, *offset is where to go on from. */
int fs_seek(const struct fs_call *call, struct inode *inode, bool hole, uint64_t *offset);

#endif
