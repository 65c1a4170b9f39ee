/* `bytes` holds the value, if that is in memory, and then the extent. An inline value of a whole
 * block has room for an extent too, so that a commit can make it external in place. */
#include "store/item.h"

#include <errno.h>
#include <stdlib.h>

enum {
    MALLOC_OVERHEAD = 8,
    MALLOC_UNIT = 16,
};

static size_t value_bytes(enum item_form form, uint32_t size)
{
    return form == ITEM_INLINE || form == ITEM_LOADED ? size : 0;
}

static size_t allocation_bytes(enum item_form form, uint32_t size)
{
    const size_t extent = size == BLOCK_BYTES ? sizeof(struct item_extent) : 0;
    return max_u64(offsetof(struct item, bytes) + value_bytes(form, size) + extent,
                   sizeof(struct item));
}

static struct item *item_new(struct key key, enum item_form form, uint32_t size)
{
    struct item *item = malloc(allocation_bytes(form, size));
    if (item) {
        item->node.key = key;
        item->size = (uint16_t)size;
        item->form = (uint8_t)form;
    }
    return item;
}

const uint8_t item_zeros[BLOCK_BYTES];

struct item_extent item_extent(const struct item *item)
{
    assert(item_is_external(item));
    struct item_extent extent;
    memcpy(&extent, item->bytes + value_bytes(item->form, item->size), sizeof(extent));
    return extent;
}

void item_set_extent(struct item *item, struct item_extent extent)
{
    assert(item->size == BLOCK_BYTES);
    if (item->form == ITEM_INLINE)
        item->form = ITEM_LOADED;
    memcpy(item->bytes + value_bytes(item->form, item->size), &extent, sizeof(extent));
}

void item_spare(struct item_spares *spares, struct item *item)
{
    assert(item->form == ITEM_INLINE);
    if (spares->count < ARRAY_COUNT(spares->items))
        spares->items[spares->count++] = item;
    else
        free(item);
}

void item_free_spares(struct item_spares *spares)
{
    while (spares->count > 0)
        free(spares->items[--spares->count]);
}

/* A spare of the wrong size is freed, so that none stays in the way. */
static struct item *new_inline(struct item_spares *spares, struct key key, uint32_t size)
{
    if (spares && spares->count > 0) {
        struct item *item = spares->items[--spares->count];
        item->node.key = key;
        if (item->size == size)
            return item;
        free(item);
    }
    return item_new(key, ITEM_INLINE, size);
}

static inline struct item *patched(struct item_spares *spares, const struct item *old,
                                   const struct record *record, uint32_t size)
{
    struct item *item = new_inline(spares, record->key, size);
    if (!item)
        return NULL;
    if (record->length < size) {
        const uint32_t kept = old ? (uint32_t)min_u64(old->size, size) : 0;
        if (kept > 0)
            memcpy(item->bytes, item_value(old), kept);
        memset(item->bytes + kept, 0, size - kept);
    }
    if (record->length > 0)
        memcpy(item->bytes + record->offset, record->bytes, record->length);
    return item;
}

int item_redo_in(struct item_spares *spares, const struct item *old, const struct record *record,
                 struct item **next)
{
    *next = NULL;
    switch (record->type) {
    case RECORD_DELETE:
        return 0;
    case RECORD_PUT:
        *next = patched(spares, NULL, record, record->length);
        break;
    case RECORD_PATCH:
        if (old && !item_value(old))
            return -EBADMSG;
        *next = patched(spares, old, record, record->size);
        break;
    case RECORD_EXTENT:
    case RECORD_RESERVE:
        *next = item_new(record->key, record->type == RECORD_EXTENT ? ITEM_UNLOADED : ITEM_RESERVED,
                         BLOCK_BYTES);
        if (*next)
            item_set_extent(*next, (struct item_extent){record->block, record->checksum});
        break;
    case RECORD_SPILL:
    case RECORD_COMMIT:
    case RECORD_CLAIM:
    case RECORD_RAFT:
        return -EBADMSG;
    }
    return *next ? 0 : -ENOMEM;
}

int item_redo(const struct item *old, const struct record *record, struct item **next)
{
    return item_redo_in(NULL, old, record, next);
}

struct record item_record(const struct item *item)
{
    struct record record = {.type = RECORD_PUT, .key = item->node.key};
    if (item->form == ITEM_INLINE) {
        record.bytes = item->bytes;
        record.length = item->size;
    } else {
        const struct item_extent extent = item_extent(item);
        record.type = item->form == ITEM_RESERVED ? RECORD_RESERVE : RECORD_EXTENT;
        record.block = extent.block;
        record.checksum = extent.checksum;
    }
    return record;
}

struct record item_portable_record(const struct item *item)
{
    assert(item->form == ITEM_RESERVED || item_value(item));
    if (item->form == ITEM_RESERVED)
        return item_record(item);
    return (struct record){
        .type = RECORD_PUT, .key = item->node.key, .bytes = item_value(item), .length = item->size};
}

struct item_span item_differing_span(const struct item *old, const struct item *next)
{
    const size_t step = ITEM_SPAN_STEP;
    if (!item_can_patch(old, next))
        return (struct item_span){0, next ? next->size : 0};
    const size_t common = (size_t)min_u64(old->size, next->size);
    size_t from = 0;
    size_t to = next->size;
    while (from < common - common % step &&
           memcmp(old->bytes + from, next->bytes + from, step) == 0)
        from += step;
    while (to <= common && to >= from + step &&
           memcmp(old->bytes + to - step, next->bytes + to - step, step) == 0)
        to -= step;
    return (struct item_span){(uint16_t)from, (uint16_t)to};
}

struct record item_difference(const struct item *old, const struct item *next)
{
    return item_change(old, next, item_differing_span(old, next));
}

void item_overwrite(struct item *old, const struct item *next, struct item_span span)
{
    assert(item_fits(old, next) && span.from <= span.to && span.to <= old->size);
    memcpy(old->bytes + span.from, next->bytes + span.from, (size_t)(span.to - span.from));
}

struct item *item_copy(const struct item *item)
{
    struct item *copy = item_new(item->node.key, item->form, item->size);
    if (copy)
        memcpy(copy, item, allocation_bytes(item->form, item->size));
    return copy;
}

struct item *item_loaded(const struct item *item, const uint8_t *value)
{
    struct item *loaded = item_new(item->node.key, ITEM_LOADED, BLOCK_BYTES);
    if (loaded) {
        memcpy(loaded->bytes, value, BLOCK_BYTES);
        item_set_extent(loaded, item_extent(item));
    }
    return loaded;
}

uint32_t item_memory(const struct item *item)
{
    if (!item)
        return 0;
    const size_t bytes = allocation_bytes(item->form, item->size) + MALLOC_OVERHEAD;
    return (uint32_t)((bytes + MALLOC_UNIT - 1) / MALLOC_UNIT * MALLOC_UNIT +
                      KEYTABLE_BYTES_PER_NODE);
}
