/* The committed state, as far as it is in memory: the latest item of each key, by segments.
 *
 * 1. Segments are ranges that tile the key space. One has a descriptor here only while something
 *    is known about it that the on-disk table lacks, or it is in use.
 * 2. A segment is resident whole or not at all. A key that has no item in a resident segment is
 *    absent.
 * 3. A segment is dirty while the log holds records that its image lacks. Its chain lists their
 *    blocks.
 * 4. Only a checkpoint splits or merges segments, so the log never has to mention them.
 */
#ifndef STORE_STORE_H
#define STORE_STORE_H

#include "base/buffer.h"
#include "base/queue.h"
#include "dev/stripe.h"
#include "store/copies.h"

enum {
    SEGMENT_WEIGHT_MAX = STRIPE_BYTES_MAX,
    SEGMENT_WEIGHT_TARGET = SEGMENT_WEIGHT_MAX - 2 * BLOCK_BYTES, /* of the pieces of a split */
};

enum segment_state {
    SEGMENT_ABSENT,
    SEGMENT_RESTORING,
    SEGMENT_RESIDENT
};

struct segment {
    struct keymap_node node; /* keyed by its last key */
    struct key first;
    enum segment_state state;
    bool damaged; /* a part of it is lost; it answers EIO until fsck has dealt with it */

    struct stripe image;
    uint64_t image_seq; /* the image holds every commit up to this one */
    uint64_t seq;       /* the last commit that changed it; known once it is resident */
    struct numbers chain;
    struct keymap_node dirty_node; /* keyed by the chain's first position */

    struct item_cost cost;
    struct numbers dead; /* blocks of replaced external values; its next image frees them */
    int64_t balance;     /* blocks that its next image adds, at most */

    uint64_t used_tick;
    uint32_t heat; /* its uses, halved now and then */
    uint64_t cooled_ns;
    TAILQ_ENTRY(segment) by_use;

    /* What the on-disk trees lack. */
    bool listed; /* in store->changed */
    TAILQ_ENTRY(segment) by_change;
    bool table_stale;
    bool index_stale;
    size_t chain_indexed;
    uint64_t generation; /* the superblock that first has its present image */
    uint8_t saved_heat;

    /* For its restore. */
    bool knows_tail;
    int error;
    uint64_t retry_ns;
};

TAILQ_HEAD(segment_list, segment);

/* How the store gets what it lacks. Both return -E_WAIT or the reason that they cannot. */
struct store_loader {
    int (*restore)(void *context, struct key key);
    int (*load)(void *context, struct item *item);
    void *context;
};

/* Whoever can supply ranges that the device lacks, or has lost. The store only asks before it
 * reads. The supplier brings the items by ordinary commits, which it makes under store_set_raw. */
struct store_supplier {
    /* 0 if all of the range is on the device, -E_WAIT while it is on its way, or an error. */
    int (*await_range)(void *context, struct key_range range);
    /* For a damaged segment: -E_WAIT while a good copy is on its way, or else an error. */
    int (*await_repair)(void *context, struct key_range segment);
    void *context;
};

/* Keeps every segment and copy that has been used since a parked call's attempt from being evicted.
 * Zeroed memory keeps none. */
struct store_pin {
    TAILQ_ENTRY(store_pin) link;
    uint64_t tick; /* 0: none */
};

struct chain_counts {
    uint64_t chains;
    uint64_t positions;
};

struct store {
    struct keytable items;
    struct keymap segments;
    struct keymap dirty;
    struct segment_list by_use; /* the resident ones, least recently used first */
    struct segment_list changed;
    struct segment *last_found;
    struct segment *last_used; /* by this call, and usable without a check; or NULL */
    struct copies copies;
    struct store_loader loader;
    const struct store_supplier *supplier; /* may be NULL */
    bool is_raw;                           /* see store_set_raw */
    bool is_suspended;

    uint64_t tick;                /* advances with each call that is served */
    uint64_t needed_tick;         /* the attempt under way needs the segments used since; 0: none */
    TAILQ_HEAD(, store_pin) pins; /* oldest first */
    uint64_t serial;
    struct chain_counts unindexed; /* added since the last cut */

    uint64_t memory;
    uint64_t resident_count;
    uint64_t dirty_count;
    uint64_t dirty_absent_count;
    uint64_t debt;   /* the sum of the positive balances */
    uint64_t credit; /* blocks that checkpoints will free: negative balances and dead values */
};

void store_init(struct store *store, struct store_loader loader);
void store_destroy(struct store *store);

static inline struct key_range segment_range(const struct segment *segment)
{
    return (struct key_range){segment->first, segment->node.key};
}

static inline struct segment *segment_of(struct keymap_node *node)
{
    return CONTAINER_OF(node, struct segment, node);
}

/* NULL: there is none. */
static inline void store_set_supplier(struct store *store, const struct store_supplier *supplier)
{
    store->supplier = supplier;
    store->last_used = NULL;
}

/* While set, missing and damaged ranges are used as they are: for their supplier. */
static inline void store_set_raw(struct store *store, bool is_raw)
{
    store->is_raw = is_raw;
}

/* While set, no segment counts as resident, so every use goes to the loader. */
static inline void store_set_suspended(struct store *store, bool is_suspended)
{
    store->is_suspended = is_suspended;
    store->last_used = NULL;
    copies_drop(&store->copies, KEY_RANGE_ALL);
}

/* ---- Reading. These park, with -E_WAIT, for what is not in memory. ---- */

/* The half of store_use that searches, checks and counts. */
int store_use_anew(struct store *store, struct key key, struct segment **segment);

/* The resident segment that holds `key`. Counts as a use. A call's next key is mostly in the
 * segment of its last. */
static inline int store_use(struct store *store, struct key key, struct segment **segment)
{
    struct segment *last = store->last_used;
    if (!last || !key_range_holds(segment_range(last), key))
        return store_use_anew(store, key, segment);
    *segment = last;
    return 0;
}

/* The item of a key in a resident segment, or NULL. */
static inline struct item *store_item(const struct store *store, struct key key)
{
    return item_of(keytable_find(&store->items, key));
}

/* The first item in the range, or NULL. Raises *seq to the last commit of each segment passed. */
int store_first_in(struct store *store, struct key_range range, struct item **item, uint64_t *seq);
/* Returns 0 once every segment of the range is resident. Restores many at a time. */
int store_gather(struct store *store, struct key_range range);
/* Returns 0 once item_value(item) is there. By then the item has been replaced by a new one. */
int store_load(struct store *store, struct item *item);

/* ---- Keeping segments for a call that waits ---- */

/* Starts a call, for the order in which segments were used. */
static inline void store_begin_call(struct store *store)
{
    store->tick++;
    store->last_used = NULL;
}

/* The next attempt will need what this call has used. Those above say so when they must wait. */
void store_need_again(struct store *store);
/* Pins that, if it is anything, unless the pin already holds more. */
void store_pin(struct store *store, struct store_pin *pin);
void store_unpin(struct store *store, struct store_pin *pin);
/* Comes before an attempt. */
static inline void store_forget_needs(struct store *store)
{
    store->needed_tick = 0;
}
bool store_is_pinned(const struct store *store, const struct segment *segment);

/* The key's copy, or NULL. Counts as a use of that. */
int store_use_copy(struct store *store, struct key key, const struct copy **copy);
/* Copies the item that a resident segment has for the key, or its lack of one. */
void store_add_copy(struct store *store, const struct segment *segment, struct key key,
                    const struct item *item);
/* Drops some of the copies that no pin holds. Returns whether there are more. */
bool store_expire_copies(struct store *store);

/* For keys that are changing, or may have been lost. */
static inline void store_drop_copies(struct store *store, struct key_range range)
{
    if (store->copies.keys.count > 0)
        copies_drop(&store->copies, range);
}

/* ---- Changing ---- */

/* Makes `next` (or NULL) the item in place of `old` (or NULL), which becomes the caller's. If
 * `old` is external, room in segment->dead must be reserved. Commits and replays both end here. */
void store_install(struct store *store, struct segment *segment, struct item *old,
                   struct item *next);
/* Swaps an item for one with the same value in another form, and frees the old one. */
void store_swap(struct store *store, struct item *old, struct item *next);
/* Adds a position, for which room is reserved, unless the chain already has it. */
void store_chain(struct store *store, struct segment *segment, uint64_t position);
/* Gives a new segment, which has room for it, the chain that the log index holds. */
void store_chain_from_index(struct store *store, struct segment *segment,
                            const struct numbers *chain);
/* The log index now holds every chain. */
void store_mark_indexed(struct store *store);
/* The log index holds only the positions below this one after all. */
void store_unindex_from(struct store *store, uint64_t position);
/* Brings a resident segment's balance up to date after its items have changed. */
void store_rebalance(struct store *store, struct segment *segment);

/* How many segments a checkpoint makes of this much, and the balance that it would give. */
uint64_t segment_pieces(struct item_cost cost);
int64_t segment_balance(const struct segment *segment, struct item_cost cost);

/* ---- Descriptors ---- */

struct segment *store_find(struct store *store, struct key key);
/* The dirty segment that pins the oldest part of the log, or the next after `segment`. */
struct segment *store_next_dirty(const struct store *store, struct segment *segment);
/* Takes over an allocated descriptor, which is absent and has an empty chain. */
void store_add(struct store *store, struct segment *segment);
/* Frees a descriptor. Its items and blocks, if it has any, are left for other segments to cover. */
void store_remove(struct store *store, struct segment *segment);
/* It takes its place in the order of use just before `successor`, or last for NULL. */
void store_set_resident(struct store *store, struct segment *segment, struct segment *successor);
/* Frees a segment's items and makes it absent. */
void store_unload(struct store *store, struct segment *segment);
void store_list_changed(struct store *store, struct segment *segment);
void store_unlist_changed(struct store *store, struct segment *segment);

#endif
