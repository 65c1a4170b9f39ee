/* A keymap that finds a key in constant time, for maps that outgrow the processor's caches.
 *
 * 1. The tree is the truth. Once it has a few nodes, each is also in a chain of a hash table.
 * 2. The table gains or loses a bucket at a time (linear hashing), so no change takes long.
 * 3. No change can fail: without memory the chains get longer, or the tree is searched.
 *
 * Zeroed memory is an empty table. Read `map` freely, but change it only through these calls.
 */
#ifndef BASE_KEYTABLE_H
#define BASE_KEYTABLE_H

#include "base/buffer.h"
#include "base/keymap.h"

/* A node's share of the buckets. */
#define KEYTABLE_BYTES_PER_NODE sizeof(void *)

struct keytable_node {
    struct keymap_node node;
    struct keytable_node *next; /* beside the key, so that one cache line serves a search */
};

/* As the member of an owner, it makes `node` and `entry` two names for the same place. */
#define KEYTABLE_MEMBER             \
    union {                         \
        struct keymap_node node;    \
        struct keytable_node entry; \
    }

struct keytable {
    struct keymap map;
    size_t count;
    size_t buckets;
    size_t mask;         /* covers every bucket's number */
    struct buffer pages; /* pointers to arrays of buckets */
};

/* The half of keytable_find for a table that has buckets. */
struct keymap_node *keytable_find_hashed(const struct keytable *table, struct key key);

static inline struct keymap_node *keytable_find(const struct keytable *table, struct key key)
{
    return table->buckets > 0 ? keytable_find_hashed(table, key) : keymap_find(&table->map, key);
}

/* As for a keymap. */
void keytable_insert(struct keytable *table, struct keytable_node *entry);
void keytable_remove(struct keytable *table, struct keytable_node *entry);
void keytable_replace(struct keytable *table, struct keytable_node *old,
                      struct keytable_node *entry);
void keytable_clear(struct keytable *table, void (*release)(struct keymap_node *node));
/* Empties it without visiting the nodes, which may be gone. */
void keytable_forget(struct keytable *table);

#endif
