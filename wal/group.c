#include "wal/group.h"

#include <stdlib.h>

struct wal_group *group_new(struct wal *wal, uint64_t capacity)
{
    const uint64_t blocks = wal_group_blocks(capacity) + 1; /* a carried run ends early */
    struct wal_group *group = malloc(sizeof(*group) + (size_t)capacity * sizeof(group->fills[0]));
    uint8_t *data = group ? aligned_alloc(BLOCK_BYTES, (size_t)blocks * BLOCK_BYTES) : NULL;
    if (!data) {
        free(group);
        return NULL;
    }
    *group = (struct wal_group){.wal = wal, .data = data, .capacity = capacity};
    return group;
}

void group_free(struct wal_group *group)
{
    free(group->data);
    free(group);
}

/* Where a group's nth record block lies among its blocks. */
static uint64_t index_of(const struct wal_group *group, uint64_t nth)
{
    return nth + (group->carried + nth) / WAL_RUN_BLOCKS;
}

uint64_t group_put(struct wal_group *group, const struct record *record)
{
    const uint64_t index = index_of(group, group->count - 1);
    struct block_fill *fill = &group->fills[group->count - 1];
    struct encoder out =
        encoder_make(group_block(group, index) + WAL_HEADER_BYTES + fill->used, group_room(group));
    record_encode(&out, record);
    fill->used = (uint16_t)(WAL_BODY_BYTES - encoder_room(&out));
    return group->position + index;
}

void group_seal(struct wal_group *group, struct wal_header header, uint64_t seed,
                struct wal_run *run)
{
    assert(group->carried == run->blocks);
    header.group = group->position;
    header.totals = group->totals;
    header.group_blocks = (uint32_t)group_blocks(group);
    header.carried = group->carried;
    header.defers = group->defers;
    for (uint64_t nth = 0; nth < group->count; nth++) {
        const uint64_t index = index_of(group, nth);
        header.position = group->position + index;
        header.first_seq = group->fills[nth].first_seq;
        header.used = group->fills[nth].used;
        wal_block_seal(group_block(group, index), &header, seed);
        wal_run_add(run, group_block(group, index));
        if (wal_is_parity(&header, header.position + 1)) {
            memcpy(group_block(group, index + 1), run->parity, BLOCK_BYTES);
            run->blocks = 0;
        }
    }
}
