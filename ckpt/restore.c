#include "ckpt/restore.h"

#include "ckpt/adopt.h"
#include "ckpt/budget.h"
#include "ckpt/table.h"
#include "ckpt/values.h"
#include "wal/reader.h"

#include <errno.h>
#include <stdlib.h>

struct spill_read {
    struct stripe stripe;
    struct transfer *transfer;
};

struct restore {
    struct ckpt *ckpt;
    struct segment *segment;
    enum restore_cause cause;
    uint32_t pending; /* reads in flight */
    int error;
    bool damaged;
    struct key highest; /* of the records replayed so far */
    struct transfer *image;
    struct wal_reader *log;
    struct buffer spills; /* struct spill_read, in the order of the log */
    size_t spills_replayed;
};

typedef void record_fn(struct restore *restore, const struct record *record, uint64_t seq);

static void note_result(struct restore *restore, int rc)
{
    if (rc == -EBADMSG)
        restore->damaged = true;
    else if (restore->error == 0)
        restore->error = rc;
}

/* Visits the log's records that are about this segment and newer than its image. */
static void each_record(struct restore *restore, record_fn *visit)
{
    const struct segment *segment = restore->segment;
    for (size_t i = 0; restore->log && restore->error == 0 && i < segment->chain.count; i++) {
        struct wal_cursor cursor;
        struct record record;
        const bool intact = wal_reader_cursor(restore->log, i, &cursor);
        while (intact && restore->error == 0 && wal_cursor_next(&cursor, &record)) {
            if (record_has_key(&record) && cursor.seq > segment->image_seq &&
                cursor.seq < restore->ckpt->replay_end_seq &&
                key_range_overlaps(record_range(&record), segment_range(segment)))
                visit(restore, &record, cursor.seq);
        }
        restore->damaged |= !intact || cursor.in.failed;
    }
}

static int redo(struct restore *restore, const struct record *record)
{
    struct store *store = restore->ckpt->store;
    /* The segment began empty and an image is in order, so most records need no search. */
    const bool is_new = key_less(restore->highest, record->key);
    struct item *old = is_new ? NULL : store_item(store, record->key);
    struct item *next;
    if (is_new)
        restore->highest = record->key;
    if ((record->type == RECORD_PATCH && !old) ||
        (record->block != 0 && !volume_holds(restore->ckpt->volume, record->block)))
        return -EBADMSG;
    if (item_is_external(old) && numbers_reserve(&restore->segment->dead, 1) < 0)
        return -ENOMEM;
    const int rc = item_redo(old, record, &next);
    if (rc < 0)
        return rc;
    store_install(store, restore->segment, old, next);
    free(old);
    return 0;
}

/* Applies a stripe's records, as far as they lie both in `range` and in the segment. */
static void replay_stripe(struct restore *restore, const struct stripe *stripe,
                          struct transfer *transfer, struct key_range range, const char *what)
{
    const int rc = stripe_verify(stripe, transfer, what);
    note_result(restore, rc);
    struct decoder in = decoder_make(transfer->data, rc == 0 ? stripe->bytes : 0);
    struct record record;
    while (restore->error == 0 && record_decode(&in, &record)) {
        if (key_range_holds(range, record.key) &&
            key_range_holds(segment_range(restore->segment), record.key))
            note_result(restore, redo(restore, &record));
    }
    restore->damaged |= in.failed;
}

static void replay_record(struct restore *restore, const struct record *record, uint64_t seq)
{
    restore->segment->seq = seq;
    if (record->type != RECORD_SPILL) {
        note_result(restore, redo(restore, record));
        return;
    }
    const struct spill_read *spill =
        &BUFFER_ITEMS(&restore->spills, struct spill_read)[restore->spills_replayed++];
    if (spill->transfer)
        replay_stripe(restore, &spill->stripe, spill->transfer, record_range(record),
                      "a large commit's records");
}

static uint64_t *counter_of(const struct restore *restore)
{
    struct ckpt *ckpt = restore->ckpt;
    return restore->cause == RESTORE_BACKGROUND ? &ckpt->background.restores
                                                : &ckpt->demand_restores;
}

static void restore_free(struct restore *restore)
{
    for (size_t i = 0; i < BUFFER_COUNT(&restore->spills, struct spill_read); i++)
        transfer_free(BUFFER_ITEMS(&restore->spills, struct spill_read)[i].transfer);
    buffer_free(&restore->spills);
    wal_reader_free(restore->log);
    transfer_free(restore->image);
    --*counter_of(restore);
    waits_wake(&restore->ckpt->volume->waits, WAIT_SEGMENT, wait_subject(restore->segment));
    free(restore);
}

static void finish(struct restore *restore)
{
    struct ckpt *ckpt = restore->ckpt;
    struct segment *segment = restore->segment;
    segment->seq = segment->image_seq;
    if (restore->image && restore->error == 0)
        replay_stripe(restore, &segment->image, restore->image, KEY_RANGE_ALL, "a segment");
    each_record(restore, replay_record);

    if (restore->error < 0) {
        store_unload(ckpt->store, segment);
        segment->error = restore->error == -ENOMEM ? -ENOMEM : -EIO;
        segment->retry_ns = ckpt->volume->now_ns + VOLUME_RETRY_NS;
    } else {
        segment->damaged |= restore->damaged;
        if (segment->damaged)
            store_drop_copies(ckpt->store, segment_range(segment));
        segment->used_tick = ckpt->store->tick;
        segment->cooled_ns = ckpt->volume->now_ns;
        store_set_resident(ckpt->store, segment, NULL);
        ckpt->restored++;
        if (segment_is_hot(segment))
            store_list_changed(ckpt->store, segment);
        ckpt->checkpoint_wanted |= segment->cost.weight > CKPT_HEAVY_WEIGHT;
        if (restore->cause >= RESTORE_READ_AHEAD && !segment->damaged)
            values_load_segment(ckpt, segment, restore->cause == RESTORE_BACKGROUND);
    }
    restore_free(restore);
}

static void read_done(struct restore *restore)
{
    if (--restore->pending == 0)
        finish(restore);
}

static void on_stripe(struct transfer *transfer, int result)
{
    (void)result; /* parity may make up for it */
    read_done(transfer->context);
}

static struct transfer *read_stripe(struct restore *restore, const struct stripe *stripe)
{
    struct transfer *transfer = stripe_transfer(restore->ckpt->volume, stripe);
    if (!transfer) {
        note_result(restore, -ENOMEM);
        return NULL;
    }
    restore->pending++;
    transfer_start(transfer, DEV_READ, on_stripe, restore);
    return transfer;
}

static void read_spill(struct restore *restore, const struct record *record, uint64_t seq)
{
    (void)seq;
    if (record->type != RECORD_SPILL)
        return;
    struct spill_read spill = {.transfer = NULL};
    note_result(restore, buffer_reserve(&restore->spills, sizeof(spill)));
    if (restore->error < 0)
        return;
    if (spill_decode(record->bytes, record->length, restore->ckpt->volume, &spill.stripe))
        spill.transfer = read_stripe(restore, &spill.stripe);
    else
        restore->damaged = true;
    (void)buffer_append(&restore->spills, &spill, sizeof(spill));
}

static void on_log(void *context, int result)
{
    struct restore *restore = context;
    note_result(restore, result);
    each_record(restore, read_spill);
    read_done(restore);
}

int restore_segment(struct ckpt *ckpt, struct segment *segment, enum restore_cause cause)
{
    if (segment->state != SEGMENT_ABSENT)
        return segment->state == SEGMENT_RESIDENT
                   ? 0
                   : wait_for(&ckpt->volume->waits, WAIT_SEGMENT, wait_subject(segment));
    if (segment->error < 0 && ckpt->volume->now_ns < segment->retry_ns)
        return segment->error;
    struct restore *restore = adopt_tail_for(ckpt, segment) == 0 ? malloc(sizeof(*restore)) : NULL;
    if (!restore)
        return -ENOMEM;

    *restore = (struct restore){.ckpt = ckpt, .segment = segment, .cause = cause, .pending = 1};
    ++*counter_of(restore);
    segment->state = SEGMENT_RESTORING;
    segment->error = 0;
    if (segment->image.bytes > 0)
        restore->image = read_stripe(restore, &segment->image);
    if (segment->chain.count > 0) {
        const int rc = wal_reader_start(ckpt->wal, &segment->chain, on_log, restore, &restore->log);
        restore->pending += rc == 0;
        note_result(restore, rc);
    }
    const int waiting = wait_for(&ckpt->volume->waits, WAIT_SEGMENT, wait_subject(segment));
    read_done(restore); /* with nothing to read this finishes it, and the wait is over at once */
    return waiting;
}
