#include "fs/ring.h"

#include <assert.h>
#include <errno.h>

#define LOAD(field) __atomic_load_n(&(field), __ATOMIC_SEQ_CST)
#define STORE(field, value) __atomic_store_n(&(field), (value), __ATOMIC_SEQ_CST)

static size_t entries_end(uint32_t depth)
{
    return sizeof(struct lapsefs_queue_ring) + depth * sizeof(struct lapsefs_queue_entry);
}

static struct lapsefs_queue_entry *entry_of(const struct ring *ring, uint32_t number)
{
    return (struct lapsefs_queue_entry *)(ring->shared + 1) + (number & (ring->depth - 1));
}

bool ring_fits(uint32_t depth, uint32_t bytes)
{
    return depth > 0 && depth <= LAPSEFS_QUEUE_DEPTH_MAX && (depth & (depth - 1)) == 0 &&
           bytes > entries_end(depth) && bytes <= LAPSEFS_QUEUE_BYTES_MAX;
}

void ring_init(struct ring *ring, void *memory, uint32_t depth, uint32_t bytes)
{
    assert(ring_fits(depth, bytes));
    *ring = (struct ring){.shared = memory, .bytes = bytes, .depth = depth};
}

int ring_count_submitted(const struct ring *ring)
{
    const uint32_t count = LOAD(ring->shared->submitted) - ring->taken;
    return count > ring->depth - (ring->taken - ring->completed) ? -EPROTO : (int)count;
}

int ring_take(struct ring *ring, struct buffer *copy, uint8_t **reply)
{
    assert(ring->taken - ring->completed < ring->depth);
    const struct lapsefs_queue_entry *entry = entry_of(ring, ring->taken++);
    const uint32_t at = LOAD(entry->at);
    const uint32_t size = LOAD(entry->size);
    if (at < entries_end(ring->depth) || at > ring->bytes || size > ring->bytes - at ||
        size < sizeof(struct lapsefs_ioc_batch) || size > LAPSEFS_QUEUE_BATCH_BYTES_MAX ||
        LOAD(entry->reserved) != 0)
        return -EINVAL;
    *reply = (uint8_t *)ring->shared + at;
    copy->size = 0;
    return buffer_append(copy, *reply, size);
}

void ring_complete(struct ring *ring, int result)
{
    assert(ring->completed != ring->taken && result <= 0);
    __atomic_store_n(&entry_of(ring, ring->completed++)->result, result, __ATOMIC_RELAXED);
}

bool ring_publish(struct ring *ring)
{
    struct lapsefs_queue_ring *shared = ring->shared;
    if (ring->published != ring->completed)
        STORE(shared->completed, ring->completed);
    ring->published = ring->completed;
    return LOAD(shared->client_sleeps) && LOAD(shared->reaped) != ring->completed &&
           __atomic_exchange_n(&shared->client_sleeps, 0, __ATOMIC_SEQ_CST);
}

void ring_doze(struct ring *ring)
{
    if (!LOAD(ring->shared->daemon_sleeps))
        STORE(ring->shared->daemon_sleeps, 1);
}

void ring_stay_awake(struct ring *ring)
{
    if (LOAD(ring->shared->daemon_sleeps))
        STORE(ring->shared->daemon_sleeps, 0);
}

void ring_note_pages(struct ring *ring)
{
    STORE(ring->shared->has_pages, 1);
}
