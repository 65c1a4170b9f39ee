#include "wal/scan.h"

#include "base/buffer.h"

#include <errno.h>

enum {
    READ_BLOCKS_MIN = WAL_SCAN_REACH + WAL_RUN_BLOCKS,
    READ_BLOCKS_MAX = 192
};

enum {
    WIPED_BLOCKS_MAX = 4096, /* the longest unindexed tail */
};

/* The part of the ring that is in memory. */
struct window {
    struct wal *wal;
    struct transfer *transfer;
    uint64_t first;
    uint64_t ahead; /* how much the next read brings at least */
};

/* Brings `count` blocks from `position` into the window. Unreadable ones arrive as zeros. */
static int fetch(struct window *window, uint64_t position, uint64_t count)
{
    if (window->transfer && position >= window->first &&
        position + count <= window->first + window->transfer->count)
        return 0;
    count = min_u64(max_u64(count, window->ahead), window->wal->blocks);
    window->ahead = READ_BLOCKS_MAX;
    struct numbers blocks = {0};
    if (numbers_reserve(&blocks, (size_t)count) < 0)
        return -ENOMEM;
    for (uint64_t i = 0; i < count; i++)
        numbers_push(&blocks, wal_device_block(window->wal, position + i));
    transfer_free(window->transfer);
    window->transfer = transfer_new(window->wal->volume, blocks.items, (uint32_t)count);
    window->first = position;
    numbers_free(&blocks);
    if (!window->transfer)
        return -ENOMEM;
    (void)transfer_run(window->transfer, DEV_READ); /* the result matters only at the end */
    return 0;
}

static uint8_t *block_at(const struct window *window, uint64_t position)
{
    return transfer_block(window->transfer, position - window->first);
}

static bool open_at(const struct window *window, uint64_t position, struct wal_header *header)
{
    return wal_block_open(block_at(window, position), position, window->wal->volume->seed, header);
}

static bool belongs(const struct wal_header *header, const struct wal_header *first)
{
    return header->group == first->group && header->nonce == first->nonce &&
           header->group_blocks == first->group_blocks && header->carried == first->carried &&
           header->defers == first->defers;
}

/* A group that is being checked. */
struct candidate {
    struct wal_header first;
    struct wal_run run;    /* up to the block at hand */
    struct numbers mended; /* positions whose blocks have been rebuilt in the window */
};

/* For the block that comes next in `run`. The parity may lie in a later group. */
static bool rebuild(const struct window *window, const struct wal_run *run, uint64_t position,
                    uint8_t *block, struct wal_header *header)
{
    const uint64_t seed = window->wal->volume->seed;
    const uint64_t following = window->first + window->transfer->count - position - 1;
    return wal_run_rebuild(run, block_at(window, position) + BLOCK_BYTES, following, position, seed,
                           block) &&
           wal_block_open(block, position, seed, header);
}

static int mend(const struct window *window, struct candidate *group, uint64_t position,
                const uint8_t *block)
{
    if (memcmp(block_at(window, position), block, BLOCK_BYTES) == 0)
        return 0;
    memcpy(block_at(window, position), block, BLOCK_BYTES);
    return numbers_append(&group->mended, position);
}

static int check_block(const struct window *window, struct candidate *group, uint64_t position)
{
    if (wal_is_parity(&group->first, position)) {
        group->run.blocks = 0;
        return mend(window, group, position, group->run.parity);
    }
    struct wal_header header;
    int rc = 0;
    if (!open_at(window, position, &header) || !belongs(&header, &group->first)) {
        uint8_t rebuilt[BLOCK_BYTES];
        if (!rebuild(window, &group->run, position, rebuilt, &header) ||
            !belongs(&header, &group->first))
            return -ENODATA;
        rc = mend(window, group, position, rebuilt);
    }
    wal_run_add(&group->run, block_at(window, position));
    return rc;
}

static int check_blocks(struct window *window, const struct wal_run *run, struct candidate *group)
{
    const struct wal_header *first = &group->first;
    if (first->group_blocks > window->wal->blocks ||
        (first->carried > 0 && first->carried != run->blocks))
        return -ENODATA;
    group->mended.count = 0;
    group->run.blocks = 0; /* fsck may have given up a run that had no parity */
    if (first->carried > 0)
        group->run = *run;
    int rc = fetch(window, first->group, first->group_blocks);
    for (uint64_t index = 0; rc == 0 && index < first->group_blocks; index++)
        rc = check_block(window, group, first->group + index);
    return rc;
}

/* Leaves the group that follows the scan's end whole in the window. -ENODATA if there is none. */
static int check_group(struct window *window, const struct wal_scan *scan, struct candidate *group)
{
    static const struct wal_run none;
    struct wal_header *first = &group->first;
    int rc = fetch(window, scan->end, WAL_RUN_BLOCKS + 1);
    if (rc < 0)
        return rc;
    if (open_at(window, scan->end, first) && first->group == scan->end) {
        rc = check_blocks(window, &scan->run, group);
        if (rc != -ENODATA)
            return rc;
    }
    /* The first block is lost, or is what remains of an earlier, torn group. */
    uint8_t rebuilt[BLOCK_BYTES];
    const bool found = rebuild(window, &scan->run, scan->end, rebuilt, first) ||
                       (scan->run.blocks > 0 && rebuild(window, &none, scan->end, rebuilt, first));
    return found && first->group == scan->end ? check_blocks(window, &scan->run, group) : -ENODATA;
}

static int deliver(const struct window *window, const struct candidate *group,
                   struct wal_scan *scan)
{
    const struct wal_header *first = &group->first;
    const struct numbers *mended = &group->mended;
    struct wal *wal = window->wal;
    int rc = 0;
    scan->mended += mended->count;
    for (size_t i = 0; rc == 0 && i < mended->count; i++) {
        const uint64_t position = mended->items[i];
        rc = scan->heal ? transfer_rewrite(wal->volume, wal_device_block(wal, position),
                                           block_at(window, position))
                        : numbers_append(&wal->unhealed, position);
    }
    for (uint64_t index = 0; rc == 0 && index < first->group_blocks; index++) {
        struct wal_header header;
        const uint64_t position = first->group + index;
        if (!wal_is_parity(first, position) && open_at(window, position, &header))
            rc = scan->visit(scan->context, block_at(window, position), &header);
    }
    return rc;
}

/* Whether it is what the ring held before: the last lap's block, or on the first lap zeros. */
static bool is_left_over(const struct window *window, uint64_t position)
{
    static const uint8_t zeros[BLOCK_BYTES];
    const struct wal *wal = window->wal;
    struct wal_header header;
    if (position < wal->blocks)
        return memcmp(block_at(window, position), zeros, BLOCK_BYTES) == 0;
    return wal_block_open(block_at(window, position), position - wal->blocks, wal->volume->seed,
                          &header);
}

static bool is_from_later_lap(const struct window *window, uint64_t position)
{
    struct wal_header header;
    return wal_block_open(block_at(window, position), position + window->wal->blocks,
                          window->wal->volume->seed, &header);
}

/* Decides whether the log ends at scan->end, or is broken there. Lists in `remains` the device's
 * blocks that torn groups have left beyond it. */
static int judge_end(struct window *window, struct wal_scan *scan, struct numbers *remains)
{
    const uint64_t reach = scan->reach ? scan->reach : WAL_SCAN_REACH;
    const uint64_t ring_end = scan->end + window->wal->blocks;
    uint64_t limit = scan->end + reach;
    bool familiar = false;
    window->ahead = READ_BLOCKS_MIN;
    for (uint64_t position = scan->end; position < min_u64(limit, ring_end); position++) {
        const int rc = fetch(window, position, 1);
        if (rc < 0)
            return rc;
        struct wal_header header;
        /* A stretch that holds nothing that the log left there may hide its continuation. */
        familiar = familiar || is_left_over(window, position);
        if (!familiar && position + 1 == limit && position < scan->end + WIPED_BLOCKS_MAX)
            limit++;
        if (is_from_later_lap(window, position))
            return -E_LOG_OVERWRITTEN;
        if (!open_at(window, position, &header))
            continue;
        if (header.group > scan->end)
            return -EBADMSG;
        if (numbers_append(remains, wal_device_block(window->wal, position)) < 0)
            return -ENOMEM;
        if (header.group < scan->end)
            continue;
        scan->torn = true;
        limit = max_u64(limit, header.group + header.group_blocks + reach);
    }
    return 0;
}

/* They verify at their positions, and once the log there is indexed each block is read by itself.
 * So if a later write to one were lost, its records would pass for committed ones. */
static int erase_remains(struct volume *volume, const struct numbers *remains)
{
    struct transfer *zeros = transfer_new(volume, remains->items, (uint32_t)remains->count);
    if (!zeros)
        return -ENOMEM;
    memset(zeros->data, 0, remains->count * BLOCK_BYTES);
    const int rc = transfer_run(zeros, DEV_WRITE_SYNC);
    transfer_free(zeros);
    return rc;
}

/* As check_group. But a group that looks absent may only be unreadable, and the very read that
 * lacks it must tell, because another might work. Two bad blocks could hide any group. One hides
 * only a group whose parity never came, and is taken for the end if it fails a second read too. */
static int find_group(struct window *window, const struct wal_scan *scan, struct candidate *group)
{
    int rc = check_group(window, scan, group);
    if (rc != -ENODATA || window->transfer->unreadable == 0)
        return rc;
    if (window->first != scan->end || window->transfer->unreadable == 1) {
        transfer_free(window->transfer);
        *window = (struct window){.wal = window->wal, .ahead = READ_BLOCKS_MIN};
        rc = check_group(window, scan, group);
    }
    if (rc != -ENODATA || window->transfer->unreadable <= 1)
        return rc;
    return window->transfer->result == -ENODATA ? -EIO : window->transfer->result;
}

int wal_scan(struct wal *wal, uint64_t position, struct wal_scan *scan)
{
    struct window window = {.wal = wal, .ahead = READ_BLOCKS_MIN};
    struct candidate group = {.mended = {0}};
    int rc;
    scan->end = position;
    scan->run.blocks = 0;
    while ((rc = find_group(&window, scan, &group)) == 0) {
        rc = deliver(&window, &group, scan);
        if (rc < 0)
            break;
        scan->end += group.first.group_blocks;
        scan->run = group.run;
    }
    struct numbers remains = {0};
    if (rc == -ENODATA)
        rc = judge_end(&window, scan, &remains);
    if (rc == 0 && scan->heal && remains.count > 0)
        rc = erase_remains(wal->volume, &remains);
    numbers_free(&remains);
    numbers_free(&group.mended);
    transfer_free(window.transfer);
    return rc;
}

static int visit_nothing(void *context, const uint8_t *block, const struct wal_header *header)
{
    (void)context;
    (void)block;
    (void)header;
    return 0;
}

int wal_heal(struct wal *wal)
{
    struct wal_scan scan = {.visit = visit_nothing, .heal = true};
    const int rc = wal_scan(wal, wal->indexed, &scan);
    if (rc < 0 || scan.end != wal->head)
        return rc < 0 ? rc : -ESTALE;
    wal->unhealed.count = 0;
    return wal_end_run(wal, &scan.run);
}
