/* A stream of bytes kept as items: block n is the value at `base` plus n.
 *
 * A missing item is a hole, and a short one ends in zeros. File data, the targets of symbolic links
 * and extended attributes are streams.
 */
#ifndef FS_STREAM_H
#define FS_STREAM_H

#include "fs/inode.h"

enum {
    STREAM_BLOCK_BITS = KEY_BLOCK_BITS,
    STREAM_GENERATION_MASK = (1 << (64 - STREAM_BLOCK_BITS)) - 1
};

#define STREAM_BLOCKS_MAX (UINT64_C(1) << STREAM_BLOCK_BITS)
#define STREAM_BYTES_MAX (STREAM_BLOCKS_MAX * BLOCK_BYTES)

struct stream {
    struct txn *txn;
    struct key base;
    uint64_t *blocks; /* kept equal to its count of items; may be NULL */
};

static inline struct stream stream_of_data(const struct fs_call *call, struct inode *inode)
{
    const uint64_t first = (uint64_t)inode->generation << STREAM_BLOCK_BITS;
    return (struct stream){call->txn, key_make(inode->ino, KEY_DATA, first), &inode->blocks};
}

static inline uint64_t stream_block_of(struct key key)
{
    return key.lo & (STREAM_BLOCKS_MAX - 1);
}

int stream_read(struct stream stream, uint64_t offset, uint8_t *bytes, uint64_t length);
int stream_write(struct stream stream, uint64_t offset, const uint8_t *bytes, uint64_t length);
/* Where `from` has a hole, `to` is cleared. */
int stream_copy(struct stream from, uint64_t from_offset, struct stream to, uint64_t offset,
                uint64_t length);
/* Makes the bytes from `offset` up to `end` read as zeros, and drops the blocks that it can. */
int stream_clear(struct stream stream, uint64_t offset, uint64_t end);
/* The same, but blocks that are set aside and unwritten stay. */
int stream_zero(struct stream stream, uint64_t offset, uint64_t end);
/* Sets a block of the device aside for each hole in those bytes. Unless `filled` is NULL, appends
 * the first block and the end of each run of holes to it. */
int stream_reserve(struct stream stream, uint64_t offset, uint64_t end, struct numbers *filled);
/* Drops the blocks from `block` up to `end` that are set aside and unwritten. */
int stream_unreserve(struct stream stream, uint64_t block, uint64_t end);
/* Moves *block to the first block at or after it that has an item, or to STREAM_BLOCKS_MAX. */
int stream_next_block(struct stream stream, uint64_t *block);

#endif
