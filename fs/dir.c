#include "fs/dir.h"

#include "base/checksum.h"
#include "fs/trail.h"

#include <errno.h>

enum {
    TYPE_SHIFT = 12,
    ENTRY_BYTES_MAX = VARINT_BYTES_MAX + 2 + DIR_NAME_BYTES_MAX
};

struct key dir_key(uint64_t seed, uint64_t dir, struct name name)
{
    /* Two bits short, so that every place is a positive off_t. */
    const uint64_t hash = checksum(name.bytes, name.length, seed) >> 2;
    return key_make(dir, KEY_NAME, max_u64(hash, DIR_FIRST_HASH));
}

static struct key_range dir_range(uint64_t dir)
{
    return (struct key_range){key_make(dir, KEY_NAME, 0), key_make(dir, KEY_NAME, UINT64_MAX)};
}

struct decoder dir_decoder(const struct item *item)
{
    struct decoder in = decoder_make(NULL, 0);
    if (item && item->form == ITEM_INLINE)
        in = decoder_make(item->bytes, item->size);
    else if (item)
        in.failed = true;
    return in;
}

/* Inlined into a lookup, it keeps the decoder in registers. */
__attribute__((always_inline)) static inline bool next_entry(struct decoder *in,
                                                             struct dir_entry *entry)
{
    if (decoder_left(in) == 0)
        return false;
    entry->ino = decode_varint(in);
    entry->type = (uint32_t)decode_u8(in) << TYPE_SHIFT & S_IFMT;
    entry->name.length = decode_u8(in);
    entry->name.bytes = (const char *)decode_bytes(in, entry->name.length);
    if (entry->ino == 0 || entry->name.length == 0)
        decoder_fail(in);
    return !in->failed;
}

bool dir_next(struct decoder *in, struct dir_entry *entry)
{
    return next_entry(in, entry);
}

struct dir_entry dir_entry_in(const struct item *item, struct name name)
{
    struct decoder in = dir_decoder(item);
    struct dir_entry entry;
    while (next_entry(&in, &entry)) {
        if (name_equal(entry.name, name))
            return (struct dir_entry){name, entry.ino, entry.type};
    }
    return (struct dir_entry){.name = name};
}

static struct key key_in(const struct fs_call *call, uint64_t dir, struct name name)
{
    return dir_key(engine_name_seed(txn_engine(call->txn)), dir, name);
}

int dir_find(const struct fs_call *call, uint64_t dir, struct name name, struct dir_entry *entry)
{
    if (name.length > DIR_NAME_BYTES_MAX)
        return -ENAMETOOLONG;
    const struct item *item;
    const int rc = txn_get(call->txn, key_in(call, dir, name), &item);
    if (rc < 0)
        return rc;
    *entry = dir_entry_in(item, name);
    return trail_note(call->trail, entry->ino, dir, name);
}

void dir_encode_entry(struct encoder *out, const struct dir_entry *entry)
{
    assert(entry->ino != 0 && entry->name.length > 0 && entry->name.length <= DIR_NAME_BYTES_MAX);
    encode_varint(out, entry->ino);
    encode_u8(out, (uint8_t)(entry->type >> TYPE_SHIFT));
    encode_u8(out, (uint8_t)entry->name.length);
    encode_bytes(out, entry->name.bytes, entry->name.length);
}

int dir_set(const struct fs_call *call, uint64_t dir, const struct dir_entry *entry)
{
    assert(dir != 0 && entry->name.length > 0);
    assert(!memchr(entry->name.bytes, '/', entry->name.length));
    uint8_t value[BLOCK_BYTES + ENTRY_BYTES_MAX];
    struct record record = {.key = key_in(call, dir, entry->name), .bytes = value};
    struct txn_slot slot;
    int rc = txn_find(call->txn, record.key, true, &slot);
    if (rc < 0)
        return rc;

    struct encoder out = encoder_make(value, sizeof(value));
    struct decoder in = dir_decoder(slot.item);
    for (struct dir_entry other; dir_next(&in, &other);) {
        if (!name_equal(other.name, entry->name))
            dir_encode_entry(&out, &other);
    }
    if (entry->ino != 0)
        dir_encode_entry(&out, entry);
    record.length = (uint32_t)(out.at - value);
    record.type = record.length > 0 ? RECORD_PUT : RECORD_DELETE;
    if (in.failed || record.length >= BLOCK_BYTES)
        return in.failed ? -EIO : -ENOSPC;
    rc = txn_write_at(call->txn, &slot, &record, WRITE_RULES_USUAL);
    return rc < 0 ? rc : trail_note(call->trail, entry->ino, dir, entry->name);
}

int dir_check_empty(const struct fs_call *call, uint64_t dir)
{
    const struct item *item;
    const int rc = txn_first_in(call->txn, dir_range(dir), &item);
    return rc == 0 && item ? -ENOTEMPTY : rc;
}

int fs_list(const struct fs_call *call, const struct inode *dir, uint64_t place,
            bool (*emit)(void *context, const struct dir_entry *entry, uint64_t next),
            void *context)
{
    const struct dir_entry dots[DIR_FIRST_HASH] = {{name_of("."), dir->ino, S_IFDIR},
                                                   {name_of(".."), dir->place, S_IFDIR}};
    if (!S_ISDIR(dir->mode))
        return -ENOTDIR;
    if (fs_is_mount_point(call, dir->ino))
        return -EXDEV;
    for (; place < DIR_FIRST_HASH; place++) {
        if (!emit(context, &dots[place], place + 1))
            return 0;
    }
    for (struct key_range range = dir_range(dir->ino); place <= INT64_MAX;) {
        const struct item *item;
        range.first.lo = place;
        const int rc = txn_first_in(call->txn, range, &item);
        if (rc < 0 || !item)
            return rc;

        /* `emit` may read through the transaction, after which the item could be gone. */
        uint8_t value[BLOCK_BYTES];
        struct decoder in = dir_decoder(item);
        const size_t size = decoder_left(&in);
        decode_copy(&in, value, size);
        in = decoder_make(value, size);
        place = item->node.key.lo;
        for (struct dir_entry entry; dir_next(&in, &entry);) {
            if (!emit(context, &entry, place + (decoder_left(&in) == 0)))
                return 0;
        }
        if (in.failed || size == 0)
            return -EIO;
        place++;
    }
    return 0;
}
