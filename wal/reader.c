#include "wal/reader.h"

#include <errno.h>
#include <stdlib.h>

enum {
    GAP_BLOCKS_MAX = 4, /* reading through a gap this short is cheaper than another request */
    WINDOW_BLOCKS = 2 * WAL_RUN_BLOCKS + 1,
};

struct wanted {
    uint64_t position;
    uint64_t index; /* in the transfer */
    bool intact;
    struct wal_cursor cursor;
};

struct wal_reader {
    struct wal *wal;
    struct transfer *transfer;
    void (*done)(void *context, int result);
    void *context;
    struct wal_header *latest; /* when reading every position: the last record block's */
    int result;
    size_t checked;
    size_t count;
    struct wanted wanted[];
};

static bool open_wanted(const struct wal_reader *reader, struct wanted *wanted)
{
    const uint8_t *block = transfer_block(reader->transfer, wanted->index);
    struct wal_header header;
    wanted->intact = wal_block_open(block, wanted->position, reader->wal->volume->seed, &header);
    if (wanted->intact)
        wanted->cursor = wal_cursor_make(block, &header, &reader->wal->volume->rollbacks);
    if (wanted->intact && reader->latest)
        *reader->latest = header;
    return wanted->intact;
}

/* A group starts with a record block, whose header tells which of the others are parity. */
static bool is_parity(const struct wal_reader *reader, uint64_t position)
{
    return reader->latest && wal_is_parity(reader->latest, position);
}

static uint64_t window_start(uint64_t position)
{
    return excess_u64(position, WAL_RUN_BLOCKS);
}

static bool is_unhealed(const struct wal *wal, uint64_t position)
{
    for (size_t i = 0; i < wal->unhealed.count; i++) {
        if (wal->unhealed.items[i] == position)
            return true;
    }
    return false;
}

static void check_rest(struct wal_reader *reader);

static void on_window(struct transfer *window, int result)
{
    struct wal_reader *reader = window->context;
    struct volume *volume = window->volume;
    struct wanted *wanted = &reader->wanted[reader->checked++];
    const uint64_t block = wal_device_block(reader->wal, wanted->position);
    if (wal_block_rebuild(window->data, window_start(wanted->position), window->count,
                          wanted->position, volume->seed,
                          transfer_block(reader->transfer, wanted->index)) &&
        open_wanted(reader, wanted)) {
        volume_note_repair(volume, block);
    } else {
        volume_note_damage(volume, "the log", block);
        if (result < 0)
            reader->result = result;
    }
    transfer_free(window);
    check_rest(reader);
}

static void check_rest(struct wal_reader *reader)
{
    for (; reader->checked < reader->count; reader->checked++) {
        struct wanted *wanted = &reader->wanted[reader->checked];
        if (is_parity(reader, wanted->position))
            wanted->intact = true; /* with no records */
        else if (is_unhealed(reader->wal, wanted->position) || !open_wanted(reader, wanted))
            break;
    }
    if (reader->checked == reader->count || reader->result < 0) {
        reader->done(reader->context, reader->result);
        return;
    }

    uint64_t blocks[WINDOW_BLOCKS];
    const uint64_t first = window_start(reader->wanted[reader->checked].position);
    for (uint32_t i = 0; i < WINDOW_BLOCKS; i++)
        blocks[i] = wal_device_block(reader->wal, first + i);
    struct transfer *window = transfer_new(reader->wal->volume, blocks, WINDOW_BLOCKS);
    if (window)
        transfer_start(window, DEV_READ, on_window, reader);
    else
        reader->done(reader->context, -ENOMEM);
}

static void on_read(struct transfer *transfer, int result)
{
    (void)result; /* an unreadable block fails its checksum, and is rebuilt like any other */
    check_rest(transfer->context);
}

int wal_reader_start(struct wal *wal, const struct numbers *positions,
                     void (*done)(void *context, int result), void *context,
                     struct wal_reader **out)
{
    const size_t count = positions->count;
    struct numbers blocks = {0};
    struct wal_reader *reader = calloc(1, sizeof(*reader) + count * sizeof(reader->wanted[0]));
    if (!reader || numbers_reserve(&blocks, count * (GAP_BLOCKS_MAX + 1)) < 0) {
        free(reader);
        return -ENOMEM;
    }
    *reader = (struct wal_reader){.wal = wal, .done = done, .context = context, .count = count};
    for (size_t i = 0; i < count; i++) {
        const uint64_t position = positions->items[i];
        const uint64_t gap = i > 0 ? position - positions->items[i - 1] - 1 : 0;
        for (uint64_t back = gap <= GAP_BLOCKS_MAX ? gap : 0; back > 0; back--)
            numbers_push(&blocks, wal_device_block(wal, position - back));
        reader->wanted[i] = (struct wanted){.position = position, .index = blocks.count};
        numbers_push(&blocks, wal_device_block(wal, position));
    }
    reader->transfer = transfer_new(wal->volume, blocks.items, (uint32_t)blocks.count);
    numbers_free(&blocks);
    if (!reader->transfer) {
        free(reader);
        return -ENOMEM;
    }
    transfer_start(reader->transfer, DEV_READ, on_read, reader);
    *out = reader;
    return 0;
}

int wal_reader_start_span(struct wal *wal, uint64_t first, uint32_t count,
                          struct wal_header *latest, void (*done)(void *context, int result),
                          void *context, struct wal_reader **out)
{
    assert(count > 0 && first >= wal->start && first + count <= wal->durable);
    struct numbers positions = {0};
    int rc = numbers_reserve(&positions, count);
    for (uint32_t i = 0; rc == 0 && i < count; i++)
        numbers_push(&positions, first + i);
    if (rc == 0)
        rc = wal_reader_start(wal, &positions, done, context, out);
    if (rc == 0)
        (*out)->latest = latest;
    numbers_free(&positions);
    return rc;
}

bool wal_reader_cursor(const struct wal_reader *reader, size_t nth, struct wal_cursor *cursor)
{
    *cursor = reader->wanted[nth].cursor;
    return reader->wanted[nth].intact;
}

void wal_reader_free(struct wal_reader *reader)
{
    if (reader)
        transfer_free(reader->transfer);
    free(reader);
}
