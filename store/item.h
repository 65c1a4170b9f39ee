/* An item: one key and its value. A transaction changes it by making a new one.
 *
 * An inline value lives in its segment's image. An external one is a whole block of the device,
 * written once by a commit or a checkpoint, and is brought into memory apart from its segment.
 */
#ifndef STORE_ITEM_H
#define STORE_ITEM_H

#include "base/keytable.h"
#include "base/record.h"
#include "base/util.h"

enum item_form {
    ITEM_INLINE,
    ITEM_RESERVED, /* external, and all zeros: its block is held but was never written */
    ITEM_LOADED,   /* external, and in memory */
    ITEM_UNLOADED,
    ITEM_LOADING,
    ITEM_DAMAGED,
};

struct item {
    KEYTABLE_MEMBER;
    uint16_t size;
    uint8_t form; /* enum item_form */
    uint8_t bytes[];
};

struct item_extent {
    uint64_t block;
    uint64_t checksum;
};

static inline struct item *item_of(struct keymap_node *node)
{
    return CONTAINER_OF(node, struct item, node);
}

static inline bool item_is_external(const struct item *item)
{
    return item && item->form != ITEM_INLINE;
}

extern const uint8_t item_zeros[BLOCK_BYTES];

/* `size` bytes, or NULL if the value is not in memory. */
static inline const uint8_t *item_value(const struct item *item)
{
    if (item->form == ITEM_INLINE || item->form == ITEM_LOADED)
        return item->bytes;
    return item->form == ITEM_RESERVED ? item_zeros : NULL;
}

struct item_extent item_extent(const struct item *item);
/* Gives a reserved item, or an inline one that is a whole block, its place on the device. */
void item_set_extent(struct item *item, struct item_extent extent);

/* The redo function: *next is what `record` makes of `old`; NULL stands for an absent key. A PATCH
 * needs the old value in memory (-EBADMSG otherwise), and starts from zeros if there is none. */
int item_redo(const struct item *old, const struct record *record, struct item **next);

/* Inline items that are no longer needed. A write mostly has the size of one that has just been
 * committed, and then takes no allocation. Zeroed memory holds none. */
struct item_spares {
    struct item *items[16];
    uint32_t count;
};

/* Keeps the item, or frees it. */
void item_spare(struct item_spares *spares, struct item *item);
void item_free_spares(struct item_spares *spares);
/* item_redo, in the last spare if that has the right size. `spares` may be NULL. */
int item_redo_in(struct item_spares *spares, const struct item *old, const struct record *record,
                 struct item **next);

/* The record that makes this item from nothing. It points into the item. */
struct record item_record(const struct item *item);
/* The same for another store, whose blocks are its own. The value must be in memory. */
struct record item_portable_record(const struct item *item);
/* The shortest record that turns `old` into the inline item `next`, or deletes it for NULL. */
struct record item_difference(const struct item *old, const struct item *next);

/* The same in two halves, for a caller that needs the record more than once. */
struct item_span {
    uint16_t from;
    uint16_t to;
};

enum {
    ITEM_SPAN_STEP = 8 /* bytes are compared so many at a time; equal values give a shorter span */
};

struct item_span item_differing_span(const struct item *old, const struct item *next);

/* Never a patch to an external value: replaying the log must not need file data. */
static inline bool item_can_patch(const struct item *old, const struct item *next)
{
    return old && next && !item_is_external(old) && !item_is_external(next);
}

static inline struct record item_change(const struct item *old, const struct item *next,
                                        struct item_span span)
{
    assert(old || next);
    if (!next)
        return (struct record){.type = RECORD_DELETE, .key = old->node.key};
    if (!item_can_patch(old, next))
        return item_record(next);
    assert(span.from <= span.to && span.to <= next->size);
    return (struct record){.type = RECORD_PATCH,
                           .key = next->node.key,
                           .size = next->size,
                           .offset = span.from,
                           .length = (uint32_t)(span.to - span.from),
                           .bytes = next->bytes + span.from};
}

/* Whether `next` can take the place of `old` by copying bytes, and changes no cost. */
static inline bool item_fits(const struct item *old, const struct item *next)
{
    return item_can_patch(old, next) && old->size == next->size;
}

/* Gives `old` the value of `next`, which fits it and differs only in the span. */
void item_overwrite(struct item *old, const struct item *next, struct item_span span);

/* These return NULL if memory ran out. */
struct item *item_copy(const struct item *item);
struct item *item_loaded(const struct item *item, const uint8_t *value);

/* What an item costs; 0 for NULL. */
uint32_t item_memory(const struct item *item);

/* What items add to a segment. `bytes` bounds what its checkpoint writes for them. `weight` decides
 * when the segment is split, and also counts external values, so that those are bounded too. */
struct item_cost {
    uint64_t bytes;
    uint64_t weight;
};

enum {
    ITEM_EXTERNAL_WEIGHT = 256, /* so a segment spans at most 1 MiB of a large file */
    ITEM_EXTENT_BYTES_MAX = 6 + 8,
    ITEM_SMALL_FILE_BLOCKS = 16,
};

/* Whether a checkpoint makes this inline item external: a whole block that only a large file has.
 * In the image it would be written again whenever a neighbour changed. */
static inline bool item_moves_out(const struct item *item)
{
    const struct key key = item->node.key;
    return item->size == BLOCK_BYTES && item->form == ITEM_INLINE && key_kind(key) == KEY_DATA &&
           key.lo % (UINT64_C(1) << KEY_BLOCK_BITS) >= ITEM_SMALL_FILE_BLOCKS;
}

/* With `external`, the cost of an inline item once it is given an extent. */
static inline struct item_cost item_cost(const struct item *item, bool external)
{
    if (!item)
        return (struct item_cost){0, 0};
    const uint32_t head = 1 + key_bytes(item->node.key);
    if (external || item_is_external(item))
        return (struct item_cost){head + ITEM_EXTENT_BYTES_MAX, ITEM_EXTERNAL_WEIGHT};
    if (item_moves_out(item))
        return (struct item_cost){head + ITEM_EXTENT_BYTES_MAX + BLOCK_BYTES, ITEM_EXTERNAL_WEIGHT};
    const uint32_t bytes = head + varint_bytes(item->size) + item->size;
    return (struct item_cost){bytes, bytes};
}

/* Takes `old` out of a sum, and puts `next` in. Either may be NULL. */
static inline void item_cost_replace(struct item_cost *sum, const struct item *old,
                                     const struct item *next, bool external)
{
    if (!external && old && next && old->form == next->form && old->size == next->size)
        return; /* as for most writes */
    const struct item_cost less = item_cost(old, false);
    const struct item_cost more = item_cost(next, external);
    sum->bytes += more.bytes - less.bytes;
    sum->weight += more.weight - less.weight;
}

#endif
