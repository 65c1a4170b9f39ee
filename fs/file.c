#include "fs/file.h"

#include "fs/access.h"
#include "fs/stream.h"
#include "fs/xattr.h"

#include <errno.h>
#include <linux/falloc.h>

/* Emptying a file larger than this leaves its blocks to the reaper. */
enum {
    TRUNCATE_AT_ONCE_BLOCKS = 64
};

static int check_range(const struct fs_call *call, const struct inode *inode, uint64_t offset,
                       uint64_t length)
{
    if (!S_ISREG(inode->mode))
        return S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
    if (fs_is_mount_point(call, inode->ino))
        return -EXDEV;
    return offset > STREAM_BYTES_MAX || length > STREAM_BYTES_MAX - offset ? -EFBIG : 0;
}

int fs_read(const struct fs_call *call, struct inode *inode, uint64_t offset, void *bytes,
            uint64_t *length)
{
    const int rc = S_ISLNK(inode->mode) ? 0 : check_range(call, inode, 0, inode->size);
    *length = min_u64(*length, excess_u64(inode->size, offset));
    return rc < 0 ? rc : stream_read(stream_of_data(call, inode), offset, bytes, *length);
}

bool fs_is_reading_on(const struct fs_call *call, struct inode *inode, uint64_t offset,
                      uint64_t count)
{
    const struct key base = stream_of_data(call, inode).base;
    const uint64_t next = base.lo + offset / BLOCK_BYTES;
    const struct key_range before = {{base.hi, next - count}, {base.hi, next - 1}};
    return offset / BLOCK_BYTES >= count && txn_has_read_all(call->txn, before);
}

/* A batch clears set-id bits and capabilities itself, as the kernel does for a system call. */
static int drop_privileges(const struct fs_call *call, struct inode *inode)
{
    inode->mode = access_mode_after_write(call, inode);
    const int rc = inode->xattr_bytes > 0 ? fs_remove_xattr(call, inode, "security.capability") : 0;
    return rc == -ENODATA ? 0 : rc;
}

static int finish_change(const struct fs_call *call, struct inode *inode)
{
    assert(S_ISREG(inode->mode));
    const int rc = call->identity ? drop_privileges(call, inode) : 0;
    inode_touch(call, inode);
    return rc < 0 ? rc : inode_save(call, inode);
}

int fs_write(const struct fs_call *call, struct inode *inode, uint64_t offset, const void *bytes,
             uint64_t length)
{
    int rc = check_range(call, inode, offset, length);
    if (rc == 0 && (inode->flags & (offset == inode->size ? INODE_IMMUTABLE : INODE_PROTECTED)))
        rc = -EPERM;
    if (rc < 0 || length == 0)
        return rc;
    rc = stream_write(stream_of_data(call, inode), offset, bytes, length);
    inode->size = max_u64(inode->size, offset + length);
    return rc < 0 ? rc : finish_change(call, inode);
}

int fs_copy(const struct fs_call *call, struct inode *from, uint64_t from_offset, struct inode *to,
            uint64_t offset, uint64_t *length)
{
    int rc = check_range(call, from, 0, from->size);
    *length = min_u64(min_u64(*length, FILE_COPY_BYTES_MAX), excess_u64(from->size, from_offset));
    if (rc == 0)
        rc = check_range(call, to, offset, *length);
    if (rc == 0 && (to->flags & INODE_PROTECTED))
        rc = -EPERM;
    if (rc < 0 || *length == 0)
        return rc;
    rc = stream_copy(stream_of_data(call, from), from_offset, stream_of_data(call, to), offset,
                     *length);
    to->size = max_u64(to->size, offset + *length);
    return rc < 0 ? rc : finish_change(call, to);
}

int fs_truncate(const struct fs_call *call, struct inode *inode, uint64_t size)
{
    int rc = check_range(call, inode, size, 0);
    if (rc < 0 || (inode->flags & INODE_PROTECTED))
        return rc < 0 ? rc : -EPERM;
    if (size == 0 && inode->blocks > TRUNCATE_AT_ONCE_BLOCKS) {
        txn_credit_space(call->txn, BLOCK_BYTES); /* more than the mark takes */
        inode->generation = (inode->generation + 1) & STREAM_GENERATION_MASK;
        inode->blocks = 0;
        rc = inode_mark_orphan(call, inode->ino);
    } else if (size <= inode->size) {
        /* The search runs even if the count of blocks is 0. Changes to that count commute, so only
         * the search makes this conflict with a commit that fills a hole. */
        rc = stream_clear(stream_of_data(call, inode), size, STREAM_BYTES_MAX);
    }
    inode->size = size;
    return rc < 0 ? rc : finish_change(call, inode);
}

int fs_check_allocation(const struct fs_call *call, const struct inode *inode, uint32_t mode,
                        uint64_t offset, uint64_t length)
{
    const uint32_t action = mode & ~(uint32_t)FALLOC_FL_KEEP_SIZE;
    if (action != 0 && action != FALLOC_FL_PUNCH_HOLE && action != FALLOC_FL_ZERO_RANGE)
        return -EOPNOTSUPP;
    if (inode->flags & (action == 0 ? INODE_IMMUTABLE : INODE_PROTECTED))
        return -EPERM;
    return check_range(call, inode, offset, length);
}

int fs_allocate(const struct fs_call *call, struct inode *inode, uint32_t mode, uint64_t offset,
                uint64_t length)
{
    const struct stream stream = stream_of_data(call, inode);
    int rc = fs_check_allocation(call, inode, mode, offset, length);
    if (rc == 0 && (mode & FALLOC_FL_ZERO_RANGE))
        rc = stream_zero(stream, offset, offset + length);
    if (rc == 0 && (mode & FALLOC_FL_PUNCH_HOLE))
        rc = stream_clear(stream, offset, offset + length);
    else if (rc == 0)
        rc = stream_reserve(stream, offset, offset + length, NULL);
    if (!(mode & FALLOC_FL_KEEP_SIZE))
        inode->size = max_u64(inode->size, offset + length);
    return rc < 0 ? rc : finish_change(call, inode);
}

int fs_seek(const struct fs_call *call, struct inode *inode, bool hole, uint64_t *offset)
{
    if (*offset >= inode->size)
        return -ENXIO;
    const struct stream stream = stream_of_data(call, inode);
    uint64_t block = *offset / BLOCK_BYTES;
    int rc = hole ? 0 : stream_next_block(stream, &block);
    for (; hole && block * BLOCK_BYTES < inode->size; block++) {
        uint64_t next = block;
        rc = stream_next_block(stream, &next);
        if (rc < 0 || next != block)
            break;
        *offset = max_u64(*offset, block * BLOCK_BYTES);
    }
    if (rc < 0)
        return rc;
    if (!hole && block * BLOCK_BYTES >= inode->size)
        return -ENXIO;
    *offset = min_u64(max_u64(*offset, block * BLOCK_BYTES), inode->size);
    return 0;
}
