/* Keys. All of a store's state is one ordered map from keys to values of at most a block.
 *
 * `hi` holds an object and the kind of item, `lo` an index within that kind, so everything about
 * one file is adjacent and a small file shares its segment with its inode.
 */
#ifndef BASE_KEY_H
#define BASE_KEY_H

#include <stdbool.h>
#include <stdint.h>

enum {
    BLOCK_BYTES = 4096
};

enum key_kind {
    KEY_INODE = 0,  /* lo: 0 */
    KEY_XATTR = 1,  /* lo: a block of the inode's extended attributes */
    KEY_NAME = 2,   /* lo: the hash of a name in this directory */
    KEY_DATA = 3,   /* lo: a generation and a block of the file */
    KEY_ORPHAN = 4, /* object 0; lo: an inode that has items to reclaim */
    KEY_KIND_LAST = 15,
};

enum {
    KEY_KIND_BITS = 4,
    KEY_BLOCK_BITS = 40, /* the low ones of a KEY_DATA's `lo` */
};

struct key {
    uint64_t hi;
    uint64_t lo;
};

/* Both ends are included. */
struct key_range {
    struct key first;
    struct key last;
};

#define KEY_MIN ((struct key){0, 0})
#define KEY_MAX ((struct key){UINT64_MAX, UINT64_MAX})
#define KEY_RANGE_ALL ((struct key_range){KEY_MIN, KEY_MAX})

static inline struct key key_make(uint64_t object, enum key_kind kind, uint64_t index)
{
    return (struct key){object << KEY_KIND_BITS | (uint64_t)kind, index};
}

static inline uint64_t key_object(struct key key)
{
    return key.hi >> KEY_KIND_BITS;
}

static inline enum key_kind key_kind(struct key key)
{
    return (enum key_kind)(key.hi & KEY_KIND_LAST);
}

static inline bool key_equal(struct key a, struct key b)
{
    return a.hi == b.hi && a.lo == b.lo;
}

static inline bool key_less(struct key a, struct key b)
{
    return a.hi != b.hi ? a.hi < b.hi : a.lo < b.lo;
}

/* The neighbours of a key. They wrap around at KEY_MAX and KEY_MIN. */
static inline struct key key_after(struct key key)
{
    return (struct key){key.hi + (key.lo == UINT64_MAX), key.lo + 1};
}

static inline struct key key_before(struct key key)
{
    return (struct key){key.hi - (key.lo == 0), key.lo - 1};
}

static inline struct key_range key_range_of(struct key key)
{
    return (struct key_range){key, key};
}

static inline bool key_range_holds(struct key_range range, struct key key)
{
    return !key_less(key, range.first) && !key_less(range.last, key);
}

static inline bool key_range_overlaps(struct key_range a, struct key_range b)
{
    return !key_less(a.last, b.first) && !key_less(b.last, a.first);
}

#endif
