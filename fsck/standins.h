/* Encoders that fs/ is to export. */
#ifndef FSCK_STANDINS_H
#define FSCK_STANDINS_H

#include "fs/dir.h"

static inline bool xattr_is_well_formed(const struct buffer *all)
{
    struct decoder in = decoder_make(all->bytes, all->size);
    while (decoder_left(&in) > 0) {
        decode_bytes(&in, decode_u8(&in));
        decode_bytes(&in, decode_bounded(&in, 65536));
    }
    return !in.failed;
}

static inline void dir_encode_entry(struct encoder *out, const struct dir_entry *entry)
{
    encode_varint(out, entry->ino);
    encode_u8(out, (uint8_t)(entry->type >> 12));
    encode_u8(out, (uint8_t)entry->name.length);
    encode_bytes(out, entry->name.bytes, entry->name.length);
}

static inline void inode_encode(const struct inode *inode, uint8_t *bytes)
{
    struct encoder out = encoder_make(bytes, INODE_BYTES);
    const uint32_t small[] = {inode->mode,       inode->uid,         inode->gid,
                              inode->generation, inode->xattr_bytes, inode->links};
    const struct timespec times[] = {inode->atime, inode->mtime, inode->ctime};
    for (size_t i = 0; i < 6; i++)
        encode_u32(&out, small[i]);
    encode_u64(&out, inode->place);
    encode_u64(&out, inode->size);
    encode_u64(&out, inode->blocks);
    for (size_t i = 0; i < 3; i++) {
        encode_u64(&out, (uint64_t)times[i].tv_sec);
        encode_u32(&out, (uint32_t)times[i].tv_nsec);
    }
}

#endif
