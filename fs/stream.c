#include "fs/stream.h"

#include <errno.h>

enum {
    LONG_WALK_ITEMS = 256,
    ITEMS_PER_LOOK = 32768, /* at whether the caller lives: some tens of milliseconds */
};

static struct key key_of(struct stream stream, uint64_t block)
{
    assert(block <= STREAM_BLOCKS_MAX);
    return (struct key){stream.base.hi, stream.base.lo + block};
}

static uint32_t part_length(uint64_t offset, uint64_t length)
{
    return (uint32_t)min_u64(length, BLOCK_BYTES - offset % BLOCK_BYTES);
}

/* `slot` may be NULL. */
static inline int put(struct stream stream, const struct txn_slot *slot, const struct item *old,
                      const struct record *record)
{
    assert(old || record->type != RECORD_DELETE);
    const int rc = txn_write_at(stream.txn, slot, record, WRITE_RULES_USUAL);
    if (rc == 0 && stream.blocks)
        *stream.blocks += (uint64_t)(record->type != RECORD_DELETE) - (old != NULL);
    return rc;
}

int stream_read(struct stream stream, uint64_t offset, uint8_t *bytes, uint64_t length)
{
    while (length > 0) {
        const uint32_t part = part_length(offset, length);
        const uint32_t start = offset % BLOCK_BYTES;
        const struct item *item;
        const int rc = txn_get(stream.txn, key_of(stream, offset / BLOCK_BYTES), &item);
        if (rc < 0)
            return rc;
        const size_t held = item ? (size_t)min_u64(part, excess_u64(item->size, start)) : 0;
        assert(!item || item_value(item));
        if (held > 0)
            memcpy(bytes, item_value(item) + start, held);
        memset(bytes + held, 0, part - held);
        offset += part;
        bytes += part;
        length -= part;
    }
    return 0;
}

int stream_write(struct stream stream, uint64_t offset, const uint8_t *bytes, uint64_t length)
{
    assert(offset <= STREAM_BYTES_MAX && length <= STREAM_BYTES_MAX - offset);
    while (length > 0) {
        struct record record = {
            .key = key_of(stream, offset / BLOCK_BYTES),
            .offset = offset % BLOCK_BYTES,
            .length = part_length(offset, length),
            .bytes = bytes,
        };
        struct txn_slot slot;
        txn_read_for_update(stream.txn);
        int rc = txn_find(stream.txn, record.key, false, &slot);
        if (rc < 0)
            return rc;
        const struct item *old = slot.item;
        record.size = (uint32_t)max_u64(old ? old->size : 0, record.offset + record.length);
        record.type = record.length == record.size ? RECORD_PUT : RECORD_PATCH;
        rc = put(stream, &slot, old, &record);
        if (rc < 0)
            return rc;
        offset += record.length;
        bytes += record.length;
        length -= record.length;
    }
    return 0;
}

/* Zeroes the bytes of one item from `from` up to `to`. */
static int clear_item(struct stream stream, const struct item *item, uint32_t from, uint32_t to)
{
    assert(from < to && to <= BLOCK_BYTES);
    struct record record = {.type = RECORD_PATCH, .key = item->node.key, .size = from};
    if (from == 0 && to == BLOCK_BYTES)
        record.type = RECORD_DELETE;
    else if (from >= item->size || item->form == ITEM_RESERVED)
        return 0;
    else if (to < item->size)
        record = (struct record){.type = RECORD_PATCH,
                                 .key = item->node.key,
                                 .size = item->size,
                                 .offset = from,
                                 .length = to - from,
                                 .bytes = item_zeros};
    return put(stream, NULL, item, &record);
}

/* A plain call starts again after any wait. So it puts off a long walk while commits are held back,
 * rather than make the walk twice. */
static int await_admission(struct txn *txn)
{
    if (!txn_is(txn, TXN_INSTANT) || ckpt_admits(&txn_engine(txn)->ckpt))
        return 0;
    store_need_again(&txn_engine(txn)->store);
    return wait_for(engine_waits(txn_engine(txn)), WAIT_ROOM, 0);
}

static bool should_stop(const struct txn *txn, uint64_t items)
{
    return items > 0 && items % ITEMS_PER_LOOK == 0 && txn_is_caller_dying(txn);
}

static int clear(struct stream stream, uint64_t offset, uint64_t end, bool keep_reserved)
{
    for (uint64_t items = 0; offset < end; items++) {
        if (items == LONG_WALK_ITEMS && await_admission(stream.txn) < 0)
            return -E_WAIT;
        if (should_stop(stream.txn, items))
            return -EINTR;
        const struct key_range range = {key_of(stream, offset / BLOCK_BYTES),
                                        key_of(stream, (end - 1) / BLOCK_BYTES)};
        const struct item *item;
        int rc = txn_first_in(stream.txn, range, &item);
        if (rc < 0 || !item)
            return rc;
        const uint64_t start = stream_block_of(item->node.key) * BLOCK_BYTES;
        if (!keep_reserved || item->form != ITEM_RESERVED)
            rc = clear_item(stream, item, (uint32_t)excess_u64(offset, start),
                            (uint32_t)min_u64(end - start, BLOCK_BYTES));
        if (rc < 0)
            return rc;
        offset = start + BLOCK_BYTES;
    }
    return 0;
}

/* Comes before a walk over all these blocks, which would start over at each absent segment. */
static int gather(struct stream stream, uint64_t block, uint64_t end)
{
    if (block >= end)
        return 0;
    const struct key_range range = {key_of(stream, block), key_of(stream, end - 1)};
    return store_gather(&txn_engine(stream.txn)->store, range);
}

int stream_clear(struct stream stream, uint64_t offset, uint64_t end)
{
    return clear(stream, offset, end, false);
}

int stream_copy(struct stream from, uint64_t from_offset, struct stream to, uint64_t offset,
                uint64_t length)
{
    int rc =
        gather(from, from_offset / BLOCK_BYTES, div_round_up(from_offset + length, BLOCK_BYTES));
    while (rc == 0 && length > 0) {
        uint8_t bytes[BLOCK_BYTES];
        const uint32_t part = part_length(offset, length);
        const struct key_range source = {key_of(from, from_offset / BLOCK_BYTES),
                                         key_of(from, (from_offset + part - 1) / BLOCK_BYTES)};
        const struct item *item;
        rc = txn_first_in(from.txn, source, &item);
        if (rc == 0 && !item)
            rc = clear(to, offset, offset + part, true);
        else if (rc == 0 && (rc = stream_read(from, from_offset, bytes, part)) == 0)
            rc = stream_write(to, offset, bytes, part);
        from_offset += part;
        offset += part;
        length -= part;
    }
    return rc;
}

int stream_zero(struct stream stream, uint64_t offset, uint64_t end)
{
    const int rc = gather(stream, offset / BLOCK_BYTES, div_round_up(end, BLOCK_BYTES));
    return rc < 0 ? rc : clear(stream, offset, end, true);
}

static int add_to_runs(struct numbers *runs, uint64_t block)
{
    if (runs->count > 0 && runs->items[runs->count - 1] == block) {
        runs->items[runs->count - 1]++;
        return 0;
    }
    if (numbers_reserve(runs, 2) < 0)
        return -ENOMEM;
    numbers_push(runs, block);
    numbers_push(runs, block + 1);
    return 0;
}

int stream_reserve(struct stream stream, uint64_t offset, uint64_t end, struct numbers *filled)
{
    assert(offset <= end && end <= STREAM_BYTES_MAX);
    int rc = gather(stream, offset / BLOCK_BYTES, div_round_up(end, BLOCK_BYTES));
    for (uint64_t block = offset / BLOCK_BYTES; rc == 0 && block * BLOCK_BYTES < end; block++) {
        if (should_stop(stream.txn, block - offset / BLOCK_BYTES))
            return -EINTR;
        const struct record record = {.type = RECORD_RESERVE, .key = key_of(stream, block)};
        struct txn_slot slot;
        rc = txn_find(stream.txn, record.key, false, &slot);
        if (rc < 0 || slot.item)
            continue;
        rc = put(stream, &slot, NULL, &record);
        if (rc == 0 && filled)
            rc = add_to_runs(filled, block);
    }
    return rc;
}

int stream_unreserve(struct stream stream, uint64_t block, uint64_t end)
{
    assert(block <= end && end <= STREAM_BLOCKS_MAX);
    int rc = gather(stream, block, end);
    for (; rc == 0 && block < end; block++) {
        const struct record record = {.type = RECORD_DELETE, .key = key_of(stream, block)};
        struct txn_slot slot;
        rc = txn_find(stream.txn, record.key, false, &slot);
        if (rc == 0 && slot.item && slot.item->form == ITEM_RESERVED)
            rc = put(stream, &slot, slot.item, &record);
    }
    return rc;
}

int stream_next_block(struct stream stream, uint64_t *block)
{
    if (*block >= STREAM_BLOCKS_MAX) { /* a damaged inode's size can lead beyond the limit */
        *block = STREAM_BLOCKS_MAX;
        return 0;
    }
    const struct key_range range = {key_of(stream, *block), key_of(stream, STREAM_BLOCKS_MAX - 1)};
    const struct item *item = NULL;
    const int rc = txn_first_in(stream.txn, range, &item);
    if (rc == 0)
        *block = item ? stream_block_of(item->node.key) : STREAM_BLOCKS_MAX;
    return rc;
}
