#include "repl/log/entries.h"

#include <errno.h>

enum {
    MALLOC_OVERHEAD = 16
};

struct entry *entries_at(const struct entries *entries, uint64_t index)
{
    if (index < entries->first || index >= entries_end(entries))
        return NULL;
    return &BUFFER_ITEMS(&entries->array, struct entry)[index - entries->first];
}

uint64_t entry_memory(const struct entry *entry)
{
    return sizeof(*entry) + entry->data.capacity + MALLOC_OVERHEAD;
}

int entries_reserve(struct entries *entries)
{
    return buffer_reserve(&entries->array, sizeof(struct entry));
}

int entries_append(struct entries *entries, struct entry *entry)
{
    const int rc = buffer_append(&entries->array, entry, sizeof(*entry));
    if (rc == 0)
        entries->memory += entry_memory(entry);
    else
        buffer_free(&entry->data);
    entry->data = (struct buffer){0};
    return rc;
}

static void release(struct entries *entries, uint64_t from, uint64_t end)
{
    for (uint64_t index = from; index < end; index++) {
        struct entry *entry = entries_at(entries, index);
        entries->memory -= entry_memory(entry);
        buffer_free(&entry->data);
    }
}

void entries_drop_from(struct entries *entries, uint64_t index)
{
    index = min_u64(max_u64(index, entries->first), entries_end(entries));
    release(entries, index, entries_end(entries));
    entries->array.size = (size_t)(index - entries->first) * sizeof(struct entry);
}

void entries_drop_before(struct entries *entries, uint64_t index)
{
    if (index <= entries->first)
        return;
    assert(index <= entries_end(entries));
    release(entries, entries->first, index);
    const size_t gone = (size_t)(index - entries->first) * sizeof(struct entry);
    entries->array.size -= gone;
    memmove(entries->array.bytes, entries->array.bytes + gone, entries->array.size);
    entries->first = index;
}

void entries_reset(struct entries *entries, uint64_t first)
{
    entries_drop_from(entries, 0);
    buffer_free(&entries->array);
    entries->first = first;
}

int entry_begin(struct buffer *data, uint64_t next_id)
{
    uint8_t bytes[VARINT_BYTES_MAX];
    struct encoder out = encoder_make(bytes, sizeof(bytes));
    encode_varint(&out, next_id);
    data->size = 0;
    return buffer_append(data, bytes, varint_bytes(next_id));
}

struct decoder entry_records(enum entry_kind kind, const uint8_t *data, size_t size,
                             uint64_t *next_id)
{
    struct decoder in = decoder_make(data, kind == ENTRY_COMMIT ? size : 0);
    *next_id = kind == ENTRY_COMMIT ? decode_varint(&in) : 0;
    return in;
}
