#include "fs/inode_format.h"

static inline void encode_time(struct encoder *out, struct timespec time)
{
    encode_u64(out, (uint64_t)time.tv_sec);
    encode_u32(out, (uint32_t)time.tv_nsec);
}

static inline struct timespec decode_time(struct decoder *in)
{
    const int64_t seconds = (int64_t)decode_u64(in);
    return (struct timespec){.tv_sec = seconds, .tv_nsec = (int32_t)decode_u32(in)};
}

static bool is_time(struct timespec time)
{
    return (uint64_t)time.tv_nsec < NS_PER_S;
}

uint32_t inode_encode(const struct inode *inode, uint8_t *bytes)
{
    struct encoder out = encoder_make(bytes, INODE_BYTES);
    encode_u32(&out, inode->mode);
    encode_u32(&out, inode->uid);
    encode_u32(&out, inode->gid);
    encode_u32(&out, inode->generation);
    encode_u32(&out, inode->xattr_bytes);
    encode_u32(&out, inode->links);
    encode_u64(&out, inode->place);
    encode_u64(&out, inode->size);
    encode_u64(&out, inode->blocks);
    encode_time(&out, inode->atime);
    encode_time(&out, inode->mtime);
    encode_time(&out, inode->ctime);
    if (inode->flags == 0 && !inode_has_btime(inode))
        return INODE_BYTES;
    out = encoder_make(bytes + INODE_BYTES, INODE_BYTES_MAX - INODE_BYTES);
    encode_time(&out, inode->btime);
    encode_u32(&out, inode->flags);
    return INODE_BYTES_MAX;
}

static bool decode_format_2(const uint8_t *bytes, struct inode *inode)
{
    const uint32_t known = INODE_USER_FLAGS | INODE_HAS_ACL | INODE_HAS_DEFAULT_ACL;
    struct decoder in = decoder_make(bytes, INODE_BYTES_MAX - INODE_BYTES);
    inode->btime = decode_time(&in);
    inode->flags = decode_u32(&in);
    return is_time(inode->btime) && !(inode->flags & ~known) &&
           (inode->flags != 0 || inode_has_btime(inode));
}

/* With the size known first, the compiler drops the check of each field's bounds. */
static bool decode(const uint8_t *bytes, uint32_t size, struct inode *inode)
{
    if (size != INODE_BYTES && size != INODE_BYTES_MAX)
        return false;
    struct decoder in = decoder_make(bytes, INODE_BYTES);
    inode->mode = decode_u32(&in);
    inode->uid = decode_u32(&in);
    inode->gid = decode_u32(&in);
    inode->generation = decode_u32(&in);
    inode->xattr_bytes = decode_u32(&in);
    inode->links = decode_u32(&in);
    inode->place = decode_u64(&in);
    inode->size = decode_u64(&in);
    inode->blocks = decode_u64(&in);
    inode->atime = decode_time(&in);
    inode->mtime = decode_time(&in);
    inode->ctime = decode_time(&in);
    inode->btime = (struct timespec){0};
    inode->flags = 0;
    if (size == INODE_BYTES_MAX && !decode_format_2(bytes + INODE_BYTES, inode))
        return false;
    return is_time(inode->atime) && is_time(inode->mtime) && is_time(inode->ctime);
}

bool inode_decode(const struct item *item, struct inode *inode)
{
    inode->ino = key_object(item->node.key);
    return item->form == ITEM_INLINE && decode(item->bytes, item->size, inode);
}

bool inode_same_time(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

/* Where both have set a time, the later commit's stands. See fs/stamps.h for what that is. */
static struct timespec merge_time(struct timespec base, struct timespec latest,
                                  struct timespec mine)
{
    return inode_same_time(mine, base) ? latest : mine;
}

void inode_merge(const struct item *base_item, const struct item *latest_item,
                 struct item *mine_item)
{
    struct inode base;
    struct inode latest;
    struct inode mine;
    if (!inode_decode(base_item, &base) || !inode_decode(latest_item, &latest) ||
        !inode_decode(mine_item, &mine))
        return;
    if (S_ISDIR(mine.mode) && mine.links > 0) {
        mine.links += latest.links - base.links;
        mine.size += latest.size - base.size;
    }
    if (mine.generation == base.generation)
        mine.blocks += latest.blocks - base.blocks;
    /* These differ only where the transaction was excused from the change. */
    if (S_ISREG(mine.mode) && mine.size == base.size && mine.generation == base.generation) {
        mine.size = latest.size;
        mine.generation = latest.generation;
    }
    mine.atime = merge_time(base.atime, latest.atime, mine.atime);
    mine.mtime = merge_time(base.mtime, latest.mtime, mine.mtime);
    mine.ctime = merge_time(base.ctime, latest.ctime, mine.ctime);
    (void)inode_encode(&mine, mine_item->bytes);
}

bool inode_change_conflicts(const struct inode *a, const struct inode *b)
{
    const bool counts = S_ISDIR(a->mode) ? (a->links == 0) != (b->links == 0)
                                         : a->links != b->links || a->size != b->size;
    return counts || a->mode != b->mode || a->uid != b->uid || a->gid != b->gid ||
           a->generation != b->generation || a->xattr_bytes != b->xattr_bytes ||
           a->place != b->place || a->flags != b->flags;
}
