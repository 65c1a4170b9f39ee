/* The bytes of an on-disk B+tree node: a stripe of one block, so its parity is a second copy.
 *
 *   level:u8  zero:u8  count:u16, then `count` entries in rising order, each
 *   key.hi:u64  key.lo:u64  sub:u64  length:u16  value
 *
 * Level 0 is a leaf. Elsewhere a value points at a child (block:u64 copy:u64 checksum:u64), and its
 * key is at or above every key in that child and below every key in the next.
 */
#ifndef DEV_BTREE_NODE_H
#define DEV_BTREE_NODE_H

#include "dev/stripe.h"

enum {
    BTREE_HEADER_BYTES = 4,
    BTREE_ENTRY_BYTES = 26, /* beside the value */
    BTREE_REF_BYTES = 24,
    BTREE_VALUE_BYTES_MAX = 1024,
    BTREE_ENTRIES_MAX = (BLOCK_BYTES - BTREE_HEADER_BYTES) / BTREE_ENTRY_BYTES,
    BTREE_LEVELS_MAX = 12,
};

struct btree_key {
    struct key key;
    uint64_t sub;
};

struct btree_entry {
    struct btree_key key;
    const uint8_t *value;
    uint32_t length;
};

/* All zero for an empty tree. */
struct btree_ref {
    uint64_t blocks[2];
    uint64_t checksum;
};

static inline bool btree_key_less(struct btree_key a, struct btree_key b)
{
    return key_equal(a.key, b.key) ? a.sub < b.sub : key_less(a.key, b.key);
}

void btree_ref_encode(struct encoder *out, const struct btree_ref *ref);
void btree_ref_decode(struct decoder *in, struct btree_ref *ref);
/* False if the pointer leads outside the volume's data area. */
bool btree_ref_stripe(const struct btree_ref *ref, const struct volume *volume,
                      struct stripe *stripe);

/* A node's content. The values point into memory that the page does not own. */
struct btree_page {
    uint32_t level;
    uint32_t count;
    struct btree_entry entries[BTREE_ENTRIES_MAX];
};

void btree_page_encode(const struct btree_page *page, uint8_t *block);
/* False if the block is no well-formed node. */
bool btree_page_decode(const uint8_t *block, struct btree_page *page);

#endif
