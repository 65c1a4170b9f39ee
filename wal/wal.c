#include "wal/wal.h"

#include "dev/stripe.h"
#include "wal/group.h"

#include <errno.h>

enum {
    GROUP_RECORD_BLOCKS = 128, /* a larger transaction gets a group of its own size */
    SPARE_GROUPS_MAX = 2,
    /* A block ends early, or spends a second record head, by less than this. */
    BLOCK_WASTE_BYTES = RECORD_HEAD_BYTES_MAX + STRIPE_ENCODED_MAX,
};

#define GATHER_NS_MAX (500 * NS_PER_US)

void wal_init(struct wal *wal, struct volume *volume, const struct super *super, uint64_t nonce)
{
    *wal = (struct wal){
        .volume = volume,
        .blocks = super->log_blocks,
        .nonce = nonce,
        .term = super->term,
        .generation = super->generation,
        .may_defer = super->incompat & SUPER_INCOMPAT_DEFERRED_PARITY,
        .start = super->log_start,
        .indexed = super->log_indexed,
        .durable = super->log_indexed,
        .head = super->log_indexed,
        .totals = super->totals,
        .durable_seq = super->totals.seq,
    };
    TAILQ_INIT(&wal->groups);
    TAILQ_INIT(&wal->spares);
}

void wal_destroy(struct wal *wal)
{
    struct wal_group *group;
    struct wal_group *next;
    TAILQ_CONCAT(&wal->groups, &wal->spares, link);
    TAILQ_FOREACH_SAFE(group, &wal->groups, link, next)
        group_free(group);
    TAILQ_INIT(&wal->groups);
    if (wal->empty)
        group_free(wal->empty);
    wal->empty = NULL;
    numbers_free(&wal->unhealed);
}

static struct wal_group *take_group(struct wal *wal, uint64_t capacity)
{
    struct wal_group *group = TAILQ_FIRST(&wal->spares);
    if (!group || capacity != group->capacity)
        return group_new(wal, capacity);
    TAILQ_REMOVE(&wal->spares, group, link);
    *group = (struct wal_group){.wal = wal, .data = group->data, .capacity = capacity};
    return group;
}

static void group_retire(struct wal *wal, struct wal_group *group)
{
    uint32_t spares = 0;
    const struct wal_group *spare;
    TAILQ_FOREACH(spare, &wal->spares, link)
        spares++;
    TAILQ_REMOVE(&wal->groups, group, link);
    if (spares < SPARE_GROUPS_MAX && group->capacity == GROUP_RECORD_BLOCKS)
        TAILQ_INSERT_HEAD(&wal->spares, group, link);
    else
        group_free(group);
}

static struct wal_group *open_group(const struct wal *wal)
{
    struct wal_group *group = TAILQ_LAST(&wal->groups, wal_groups);
    return group && group->state == GROUP_OPEN ? group : NULL;
}

static void begin_group(struct wal *wal, struct wal_group *group)
{
    group->position = wal->head;
    group->carried = wal->carried;
    TAILQ_INSERT_TAIL(&wal->groups, group, link);
}

static void close_group(struct wal *wal, struct wal_group *group, bool defers)
{
    assert(group == open_group(wal) && group->count > 0 && (!defers || wal->empty));
    group->state = GROUP_CLOSED;
    group->defers = defers;
    if (wal->carried == 0)
        wal->carried_ns = wal->volume->now_ns;
    wal->carried = defers ? (uint8_t)(group->carried + group->count) : 0;
    wal->head = group->position + group_blocks(group);
}

static void close_open_group(struct wal *wal)
{
    struct wal_group *group = open_group(wal);
    if (group && group->count == 0)
        group_retire(wal, group); /* reserved for a transaction that then did not commit */
    else if (group)
        close_group(wal, group, false);
}

void wal_resume(struct wal *wal, uint64_t end, const struct totals *totals, uint64_t term)
{
    assert(TAILQ_EMPTY(&wal->groups) && end >= wal->indexed);
    wal->head = wal->durable = end;
    wal->totals = *totals;
    wal->durable_seq = totals->seq;
    wal->term = term;
}

void wal_follow_superblock(struct wal *wal, const struct super *super)
{
    assert(wal->start <= super->log_start && super->log_start <= super->log_indexed);
    assert(wal->indexed <= super->log_indexed && super->log_indexed <= wal->durable);
    wal->start = super->log_start;
    wal->indexed = super->log_indexed;
    wal->generation = super->generation;
    wal->may_defer = super->incompat & SUPER_INCOMPAT_DEFERRED_PARITY;
}

void wal_rewind(struct wal *wal, uint64_t seq, uint64_t objects)
{
    close_open_group(wal);
    assert(TAILQ_EMPTY(&wal->groups) && wal->durable == wal->head && wal->carried == 0);
    assert(seq > 0 && seq <= wal->totals.seq);
    wal->totals.seq = wal->durable_seq = wal->wanted_seq = wal->awaited_seq = seq - 1;
    wal->totals.objects = objects;
}

uint64_t wal_blocks_for(uint64_t bytes)
{
    return bytes / (WAL_BODY_BYTES - BLOCK_WASTE_BYTES) + 2;
}

/* Up to 15 blocks before the log's start are kept too: they may be in its run, under one parity.
 * The 16th is for what a carried run adds: one more parity block, or an empty group's header. */
uint64_t wal_ring_blocks_for(uint64_t bytes)
{
    return wal_group_blocks(wal_blocks_for(bytes)) + WAL_RUN_BLOCKS;
}

int wal_reserve(struct wal *wal, uint64_t bytes)
{
    const uint64_t needed = wal_blocks_for(bytes);
    if (wal_group_blocks(needed) > wal->blocks / 2)
        return -ENOSPC;
    if (wal->head + wal_ring_blocks_for(bytes) > wal->start + wal->blocks)
        return wait_for(&wal->volume->waits, WAIT_ROOM, 0);
    struct wal_group *group = open_group(wal);
    if (group && group->count + needed <= group->capacity)
        return 0;

    close_open_group(wal);
    group = take_group(wal, max_u64(needed, GROUP_RECORD_BLOCKS));
    if (!group)
        return -ENOMEM;
    begin_group(wal, group);
    return 0;
}

/* Most records fit with room to spare, and need not be measured. */
static bool fits_in_block(const struct wal_group *group, const struct record *record)
{
    const uint32_t room = group_room(group);
    return RECORD_HEAD_BYTES_MAX + record->length <= room || record_bytes(record) <= room;
}

static void begin_block(struct wal *wal, struct wal_group *group)
{
    assert(group->count < group->capacity);
    group->fills[group->count++] = (struct block_fill){.first_seq = wal->totals.seq + 1};
    wal->head = group->position + group_blocks(group);
}

static void put_record(struct wal_group *group, const struct record *record, struct wal_span *span)
{
    assert(span->count < ARRAY_COUNT(span->positions));
    span->positions[span->count++] = group_put(group, record);
}

/* No record spans blocks, so that each block can be read by itself. */
static void put_across_blocks(struct wal *wal, struct wal_group *group, struct record rest,
                              struct wal_span *span)
{
    while (!fits_in_block(group, &rest)) {
        const uint32_t room = group_room(group);
        assert(rest.type <= RECORD_PATCH || record_bytes(&rest) <= WAL_BODY_BYTES);
        if (rest.type <= RECORD_PATCH && room > 2 * RECORD_HEAD_BYTES_MAX) {
            const struct record part = record_split(&rest, room - RECORD_HEAD_BYTES_MAX);
            put_record(group, &part, span);
        }
        begin_block(wal, group);
    }
    put_record(group, &rest, span);
}

struct wal_span wal_append(struct wal *wal, const struct record *record)
{
    assert(open_group(wal));
    struct wal_group *group = open_group(wal);
    struct wal_span span = {.count = 0};
    if (fits_in_block(group, record))
        put_record(group, record, &span);
    else
        put_across_blocks(wal, group, *record, &span);
    return span;
}

void wal_commit(struct wal *wal, const struct totals *totals)
{
    assert(totals->seq == wal->totals.seq + 1 && totals->next_id >= wal->totals.next_id);
    wal_append(wal, &(struct record){.type = RECORD_COMMIT});
    struct wal_group *group = open_group(wal);
    if (group->commits++ == 0)
        group->due_ns = wal->volume->now_ns + wal->delay_ns;
    group->totals = wal->totals = *totals;
}

static void on_payload(struct transfer *transfer, int result)
{
    struct wal_group *group = transfer->context;
    struct wal *wal = group->wal;
    if (result < 0)
        volume_fail(wal->volume, result, "writing file data");
    assert(group->payloads > 0 && wal->payload_blocks >= transfer->count);
    group->payloads--;
    wal->payload_blocks -= transfer->count;
    transfer_free(transfer);
    waits_wake(&wal->volume->waits, WAIT_ROOM, 0);
}

void wal_add_payload(struct wal *wal, struct transfer *transfer)
{
    assert(open_group(wal) && transfer->count > 0);
    struct wal_group *group = open_group(wal);
    group->payloads++;
    group->unflushed = true;
    wal->payload_blocks += transfer->count;
    transfer_start(transfer, DEV_WRITE, on_payload, group);
}

void wal_want(struct wal *wal)
{
    wal->wanted_seq = wal->totals.seq;
}

void wal_await(struct wal *wal, uint64_t seq)
{
    assert(seq <= wal->totals.seq);
    if (seq <= max_u64(wal->awaited_seq, wal->durable_seq))
        return; /* the same caller again, or one who has committed nothing */
    wal->awaited_seq = seq;
    struct wal_group *group = open_group(wal);
    if (group && seq + group->commits > wal->totals.seq)
        group->waiters++;
}

void wal_cut(struct wal *wal)
{
    close_open_group(wal);
    if (wal->carried == 0)
        return;
    struct wal_group *group = wal->empty;
    wal->empty = NULL;
    group->totals = wal->totals;
    begin_group(wal, group);
    begin_block(wal, group);
    close_group(wal, group, false);
}

int wal_flush(struct wal *wal, uint64_t *goal)
{
    if (*goal == 0) {
        wal_cut(wal);
        *goal = wal->head + 1;
    }
    if (wal->durable + 1 >= *goal)
        return 0;
    return wal->volume->failure ? -EIO
                                : wait_for(&wal->volume->waits, WAIT_DURABLE, wal->durable_seq);
}

static bool keep_empty_group(struct wal *wal)
{
    if (!wal->empty)
        wal->empty = group_new(wal, 1);
    return wal->empty != NULL;
}

int wal_end_run(struct wal *wal, const struct wal_run *run)
{
    assert(wal->durable == wal->head && wal->carried == 0 && run->blocks < WAL_RUN_BLOCKS);
    if (run->blocks == 0)
        return 0;
    if (wal->head + wal_group_blocks(1) > wal->start + wal->blocks)
        return -EUCLEAN; /* whoever wrote that run kept the room */
    if (!keep_empty_group(wal))
        return -ENOMEM;
    wal->run = *run;
    wal->carried = (uint8_t)run->blocks;
    wal_cut(wal);
    (void)wal_step(wal);
    volume_drain(wal->volume);
    return wal->volume->failure;
}

static void begin_gathering(struct wal *wal, const struct wal_group *written)
{
    const struct wal_group *next = TAILQ_NEXT(written, link);
    const uint64_t now_ns = wal->volume->now_ns;
    wal->expected_waiters = written->waiters + (next ? next->waiters : 0);
    wal->gather_until_ns = now_ns + min_u64(excess_u64(now_ns, wal->write_began_ns), GATHER_NS_MAX);
}

static void finish_group(struct wal *wal, struct wal_group *group)
{
    assert(group == TAILQ_FIRST(&wal->groups) && group->position == wal->durable);
    assert(group->totals.seq == wal->durable_seq + group->commits);
    const uint64_t blocks = group_blocks(group);
    wal->durable = group->position + blocks;
    wal->durable_seq = group->totals.seq;
    wal->groups_written += group->commits > 0;
    wal->commits_written += group->commits;
    wal->group_commits_max = max_u64(wal->group_commits_max, group->commits);
    wal->blocks_written += blocks;
    begin_gathering(wal, group);
    group_retire(wal, group);
    waits_wake_up_to(&wal->volume->waits, WAIT_DURABLE, wal->durable_seq);
}

static void on_request(struct dev_request *request, int result)
{
    struct wal_group *group = request->context;
    struct wal *wal = group->wal;
    volume_end_io(wal->volume);
    if (result < 0)
        volume_fail(wal->volume, result, "writing the log");
    if (--group->requests > 0 || wal->volume->failure)
        return;
    if (request->opcode == DEV_FLUSH) {
        group->unflushed = false;
        group->state = GROUP_CLOSED;
    } else {
        finish_group(wal, group);
    }
}

static void submit(struct wal_group *group, enum dev_opcode opcode, uint64_t index, uint64_t count)
{
    assert(group->requests < ARRAY_COUNT(group->parts) && volume_writable(group->wal->volume));
    struct dev_request *request = &group->parts[group->requests++];
    *request = (struct dev_request){.opcode = opcode, .done = on_request, .context = group};
    if (count > 0) {
        request->block = wal_device_block(group->wal, group->position + index);
        request->count = (uint32_t)count;
        request->data = group_block(group, index);
    }
    group->state = GROUP_BUSY;
    volume_begin_io(group->wal->volume);
    dev_submit(group->wal->volume->dev, request);
}

static void write_group(struct wal *wal, struct wal_group *group)
{
    assert(group->state == GROUP_CLOSED && group->count > 0);
    assert(group->payloads == 0 && !group->unflushed);
    const uint64_t blocks = group_blocks(group);
    assert(group->position + blocks <= wal->start + wal->blocks);
    const struct wal_header header = {
        .nonce = wal->nonce, .term = wal->term, .generation = wal->generation};
    group_seal(group, header, wal->volume->seed, &wal->run);

    wal->write_began_ns = wal->volume->now_ns;
    const uint64_t before_wrap = min_u64(blocks, wal->blocks - group->position % wal->blocks);
    submit(group, DEV_WRITE_SYNC, 0, before_wrap);
    if (before_wrap < blocks)
        submit(group, DEV_WRITE_SYNC, before_wrap, blocks - before_wrap);
}

static uint64_t closing_ns(const struct wal *wal, const struct wal_group *group)
{
    if (wal->wanted_seq > wal->durable_seq)
        return 0;
    if (wal->awaited_seq <= wal->durable_seq)
        return group->due_ns;
    return group->waiters < wal->expected_waiters ? min_u64(wal->gather_until_ns, group->due_ns)
                                                  : 0;
}

/* It pays only if another commit is likely to come and end the run in time. */
static bool should_defer(struct wal *wal, const struct wal_group *group)
{
    const uint64_t since_ns = group->carried > 0 ? wal->carried_ns : wal->write_began_ns;
    return wal->may_defer && group->carried + group->count < WAL_RUN_BLOCKS &&
           wal->volume->now_ns < since_ns + wal->delay_ns / 2 && keep_empty_group(wal);
}

static uint64_t advance_first_group(struct wal *wal)
{
    struct wal_group *group = TAILQ_FIRST(&wal->groups);
    if (!group || group->count == 0 || group->state == GROUP_BUSY || wal->volume->failure)
        return UINT64_MAX;
    if (group->state == GROUP_OPEN) {
        const uint64_t due_ns = closing_ns(wal, group);
        if (wal->volume->now_ns < due_ns)
            return due_ns;
        close_group(wal, group, should_defer(wal, group));
    }
    if (group->payloads > 0)
        return UINT64_MAX;
    if (group->unflushed)
        submit(group, DEV_FLUSH, 0, 0);
    else
        write_group(wal, group);
    return UINT64_MAX;
}

static uint64_t parity_due_ns(const struct wal *wal)
{
    return wal->carried > 0 && !wal->volume->failure ? wal->carried_ns + wal->delay_ns : UINT64_MAX;
}

uint64_t wal_step(struct wal *wal)
{
    if (wal->volume->now_ns >= parity_due_ns(wal))
        wal_cut(wal);
    const uint64_t deadline = advance_first_group(wal);
    return min_u64(deadline, parity_due_ns(wal));
}

void wal_check(const struct wal *wal)
{
    assert(wal->start <= wal->indexed && wal->indexed <= wal->durable);
    assert(wal->head <= wal->start + wal->blocks);
    assert(wal->wanted_seq <= wal->totals.seq);
    assert(wal->carried == 0 || (wal->may_defer && wal->empty));
    uint64_t position = wal->durable;
    uint64_t seq = wal->durable_seq;
    const struct wal_group *group;
    TAILQ_FOREACH(group, &wal->groups, link) {
        assert(group->position == position && group->count <= group->capacity);
        assert(group->state != GROUP_OPEN || !TAILQ_NEXT(group, link));
        assert(group->state != GROUP_BUSY || group == TAILQ_FIRST(&wal->groups));
        assert(group->commits > 0 ? group->count > 0
                                  : group->count == 0 || (group->carried > 0 && !group->defers));
        assert(group->payloads == 0 || (group->unflushed && group->state != GROUP_BUSY));
        position += group_blocks(group);
        seq += group->commits;
        assert(group->commits == 0 || group->totals.seq == seq);
    }
    assert(position == wal->head && seq == wal->totals.seq);
}
