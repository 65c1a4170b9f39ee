#include "base/keytable.h"

#include "base/util.h"

#include <stdlib.h>

enum {
    PAGE_BUCKETS = 512,
    TREE_ALONE_MAX = 32, /* nodes; a tree of so few is as quick, and allocates nothing */
    NEIGHBOUR_BITS = 3,
    AHEAD_BUCKETS = 4,
};

struct page {
    struct keytable_node *buckets[PAGE_BUCKETS];
};

/* Consecutive blocks of a file get consecutive buckets, and so do an inode and its first block. */
static size_t hash_of(struct key key)
{
    const uint64_t mixer = UINT64_C(0x9e3779b97f4a7c15);
    uint64_t mixed = (key_object(key) * mixer ^ key.lo >> NEIGHBOUR_BITS) * mixer;
    mixed = (mixed ^ mixed >> 32) * mixer;
    return (size_t)((mixed >> 32) + key_kind(key) + key.lo % (1 << NEIGHBOUR_BITS));
}

static struct keytable_node **bucket_at(const struct keytable *table, size_t number)
{
    struct page *page = BUFFER_ITEMS(&table->pages, struct page *)[number / PAGE_BUCKETS];
    return &page->buckets[number % PAGE_BUCKETS];
}

static inline struct keytable_node **bucket_of(const struct keytable *table, struct key key)
{
    const size_t number = hash_of(key) & table->mask;
    return bucket_at(table, number < table->buckets ? number : number & table->mask >> 1);
}

/* The pointer to the key's node, or the one that ends its chain. */
static inline struct keytable_node **link_to(const struct keytable *table, struct key key)
{
    struct keytable_node **link = bucket_of(table, key);
    while (*link && !key_equal((*link)->node.key, key))
        link = &(*link)->next;
    return link;
}

static void chain(const struct keytable *table, struct keytable_node *entry)
{
    struct keytable_node **bucket = bucket_of(table, entry->node.key);
    entry->next = *bucket;
    *bucket = entry;
}

/* Empties a bucket into those where its nodes now belong. */
static void rechain(const struct keytable *table, size_t number)
{
    struct keytable_node *entry = *bucket_at(table, number);
    *bucket_at(table, number) = NULL;
    while (entry) {
        struct keytable_node *next = entry->next;
        chain(table, entry);
        entry = next;
    }
}

static bool add_page(struct keytable *table)
{
    struct page *page = calloc(1, sizeof(*page));
    if (page && buffer_append(&table->pages, &page, sizeof(struct page *)) == 0)
        return true;
    free(page);
    return false;
}

static void drop_page(struct keytable *table)
{
    table->pages.size -= sizeof(struct page *);
    free(BUFFER_ITEMS(&table->pages, struct page *)[BUFFER_COUNT(&table->pages, struct page *)]);
}

static void start_hashing(struct keytable *table)
{
    if (!add_page(table))
        return;
    table->buckets = PAGE_BUCKETS;
    table->mask = PAGE_BUCKETS - 1;
    for (struct keymap_node *node = keymap_first(&table->map); node; node = keymap_next(node))
        chain(table, CONTAINER_OF(node, struct keytable_node, node));
}

/* Inlined by force, here and below, because gcc drops a call that only prefetches. */
__attribute__((always_inline)) static inline void prefetch(const struct keytable_node *entry)
{
    if (!entry)
        return;
    __builtin_prefetch(&entry->node.key);
    __builtin_prefetch(&entry->next);
}

/* Buckets are split in order, and their nodes lie anywhere. Each call fetches the first node of a
 * later bucket, and the second of one whose first has arrived. */
__attribute__((always_inline)) static inline void prefetch_after(const struct keytable *table,
                                                                 size_t number)
{
    const size_t far = number + 2 * (size_t)AHEAD_BUCKETS;
    if (far >= table->buckets)
        return;
    prefetch(*bucket_at(table, far));
    const struct keytable_node *near = *bucket_at(table, number + AHEAD_BUCKETS);
    prefetch(near ? near->next : NULL);
}

static void add_bucket(struct keytable *table)
{
    if (table->buckets % PAGE_BUCKETS == 0 && !add_page(table))
        return;
    const size_t number = table->buckets++;
    if (number > table->mask)
        table->mask = 2 * table->mask + 1;
    prefetch_after(table, number & table->mask >> 1);
    rechain(table, number & table->mask >> 1);
}

static void drop_bucket(struct keytable *table)
{
    const size_t number = --table->buckets;
    rechain(table, number);
    if (number == table->mask / 2 + 1)
        table->mask /= 2;
    if (number % PAGE_BUCKETS == 0)
        drop_page(table);
}

struct keymap_node *keytable_find_hashed(const struct keytable *table, struct key key)
{
    struct keytable_node *entry = *link_to(table, key);
    return entry ? &entry->node : NULL;
}

void keytable_insert(struct keytable *table, struct keytable_node *entry)
{
    keymap_insert(&table->map, &entry->node);
    table->count++;
    if (table->buckets == 0) {
        if (table->count > TREE_ALONE_MAX)
            start_hashing(table);
        return;
    }
    chain(table, entry);
    if (table->count > table->buckets)
        add_bucket(table);
}

void keytable_remove(struct keytable *table, struct keytable_node *entry)
{
    keymap_remove(&table->map, &entry->node);
    table->count--;
    if (table->buckets > 0)
        *link_to(table, entry->node.key) = entry->next;
    while (table->buckets > PAGE_BUCKETS && table->buckets > 2 * table->count)
        drop_bucket(table);
}

void keytable_replace(struct keytable *table, struct keytable_node *old,
                      struct keytable_node *entry)
{
    keymap_replace(&table->map, &old->node, &entry->node);
    if (table->buckets > 0) {
        entry->next = old->next;
        *link_to(table, old->node.key) = entry;
    }
}

void keytable_clear(struct keytable *table, void (*release)(struct keymap_node *node))
{
    keymap_clear(&table->map, release);
    keytable_forget(table);
}

void keytable_forget(struct keytable *table)
{
    while (table->pages.size > 0)
        drop_page(table);
    buffer_free(&table->pages);
    *table = (struct keytable){.count = 0};
}
