/* A group in memory: its records, laid out as they will be written. Private to wal/. */
#ifndef WAL_GROUP_H
#define WAL_GROUP_H

#include "base/queue.h"
#include "dev/dev.h"
#include "wal/block.h"

struct wal;

enum group_state {
    GROUP_OPEN,
    GROUP_CLOSED,
    GROUP_BUSY
};

struct block_fill {
    uint64_t first_seq;
    uint16_t used;
};

struct wal_group {
    TAILQ_ENTRY(wal_group) link;
    struct wal *wal;
    enum group_state state;
    uint64_t position;
    uint8_t carried; /* see struct wal_header */
    bool defers;
    uint64_t due_ns;
    uint64_t commits;
    struct totals totals;
    uint32_t waiters;
    uint32_t payloads; /* in flight */
    bool unflushed;    /* it has payloads that no flush has covered */
    uint32_t requests; /* in flight */
    struct dev_request parts[2];
    uint8_t *data;
    uint64_t capacity; /* in record blocks */
    uint64_t count;
    struct block_fill fills[];
};

/* NULL if memory ran out. */
struct wal_group *group_new(struct wal *wal, uint64_t capacity);
void group_free(struct wal_group *group);

/* Its size in the ring. */
static inline uint64_t group_blocks(const struct wal_group *group)
{
    return group->defers || group->count == 0
               ? group->count
               : wal_group_blocks(group->carried + group->count) - group->carried;
}

static inline uint8_t *group_block(const struct wal_group *group, uint64_t index)
{
    return group->data + index * BLOCK_BYTES;
}

/* Bytes left in its last block. */
static inline uint32_t group_room(const struct wal_group *group)
{
    return group->count > 0 ? WAL_BODY_BYTES - (uint32_t)group->fills[group->count - 1].used : 0;
}

/* Adds a record that fits in its last block. Returns that block's position. */
uint64_t group_put(struct wal_group *group, const struct record *record);
/* Writes its headers and parity. `header` brings the nonce, the term and the generation. It goes
 * on with `run`, and leaves there what has no parity. */
void group_seal(struct wal_group *group, struct wal_header header, uint64_t seed,
                struct wal_run *run);

#endif
