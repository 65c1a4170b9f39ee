#include "ckpt/past.h"

#include "ckpt/adopt.h"
#include "ckpt/describe.h"
#include "ckpt/restore.h"
#include "ckpt/superseded.h"

#include <errno.h>
#include <stdlib.h>

struct past_reader {
    struct ckpt *live;
    struct ckpt ckpt; /* only restores: it has no trees and no space */
    struct store store;
    struct segment *segment; /* NULL: none */
    uint64_t generation;     /* of the superblock then; a later one may have freed its blocks */
};

struct past_reader *past_reader_new(struct ckpt *ckpt)
{
    struct past_reader *reader = calloc(1, sizeof(*reader));
    if (!reader)
        return NULL;
    reader->live = ckpt;
    reader->ckpt.volume = ckpt->volume;
    reader->ckpt.wal = ckpt->wal;
    reader->ckpt.store = &reader->store;
    store_init(&reader->store, (struct store_loader){.context = NULL});
    return reader;
}

void past_reader_free(struct past_reader *reader)
{
    if (reader)
        store_destroy(&reader->store);
    free(reader);
}

static int await_reads(struct past_reader *reader)
{
    struct waits *waits = &reader->ckpt.volume->waits;
    if (reader->segment && reader->segment->state == SEGMENT_RESTORING)
        return wait_for(waits, WAIT_SEGMENT, wait_subject(reader->segment));
    for (struct keymap_node *at = keymap_first(&reader->store.items.map); at;
         at = keymap_next(at)) {
        if (item_of(at)->form == ITEM_LOADING)
            return wait_for(waits, WAIT_VALUES, key_object(at->key));
    }
    return 0;
}

static void forget(struct past_reader *reader)
{
    if (!reader->segment)
        return;
    store_unload(&reader->store, reader->segment);
    store_remove(&reader->store, reader->segment);
    reader->segment = NULL;
}

/* Finds an image from before the commit, and the chain that goes on from it. */
static int find_source(struct ckpt *live, uint64_t seq, struct key key, struct superseded *source)
{
    struct segment *segment;
    int rc = describe_segment(live, key, &segment);
    if (rc == 0 && segment->state == SEGMENT_ABSENT)
        rc = adopt_tail_for(live, segment);
    if (rc < 0)
        return rc;
    *source = superseded_from(segment);
    if (segment->image_seq >= seq) {
        const struct superseded *older = superseded_find(live, key, seq);
        if (!older) /* the segment table is wrong */
            return -EIO;
        *source = *older;
    }
    if (source->generation > live->super.generation && live->current.phase != CHECKPOINT_IDLE &&
        live->current.phase < CHECKPOINT_FLUSHING)
        return wait_for(&live->volume->waits, WAIT_ROOM, 0); /* the image is being written */
    return live->wal->durable_seq + 1 < seq ? wait_for(&live->volume->waits, WAIT_DURABLE, seq - 1)
                                            : 0;
}

static int start_restore(struct past_reader *reader, uint64_t seq, struct key key)
{
    struct superseded source;
    const int rc = find_source(reader->live, seq, key, &source);
    if (rc < 0)
        return rc;
    struct segment *segment = malloc(sizeof(*segment));
    struct numbers chain = {0};
    if (!segment || numbers_reserve(&chain, source.chain.count) < 0) {
        free(segment);
        return -ENOMEM;
    }
    *segment = (struct segment){.node.key = source.range.last,
                                .first = source.range.first,
                                .damaged = source.damaged,
                                .image = source.image,
                                .image_seq = source.image_seq,
                                .chain = chain};
    store_add(&reader->store, segment);
    for (size_t i = 0; i < source.chain.count && source.chain.items[i] < reader->live->wal->durable;
         i++)
        store_chain(&reader->store, segment, source.chain.items[i]);
    reader->segment = segment;
    reader->generation = reader->live->super.generation;
    reader->ckpt.replay_end_seq = seq;
    return restore_segment(&reader->ckpt, segment, RESTORE_READ_AHEAD);
}

static int copy_items(const struct past_reader *reader, struct key_range range,
                      struct buffer *records)
{
    int rc = reader->segment->state == SEGMENT_RESIDENT && !reader->segment->damaged ? 0 : -EIO;
    for (struct keymap_node *at = keymap_seek(&reader->store.items.map, range.first);
         rc == 0 && at && !key_less(range.last, at->key); at = keymap_next(at)) {
        if (!item_value(item_of(at)))
            return -EIO;
        const struct record record = item_portable_record(item_of(at));
        rc = record_append(records, &record);
    }
    return rc;
}

int past_read(struct past_reader *reader, uint64_t seq, struct key key, struct key_range *range,
              struct buffer *records)
{
    assert(seq > reader->live->final_seq && reader->live->rewind.phase == REWIND_IDLE);
    assert(key_range_holds(*range, key));
    int rc = await_reads(reader);
    if (rc < 0)
        return rc;
    if (!reader->segment || !key_range_holds(segment_range(reader->segment), key) ||
        reader->ckpt.replay_end_seq != seq ||
        reader->generation != reader->live->super.generation) {
        forget(reader);
        rc = start_restore(reader, seq, key);
        assert(rc < 0);
        return rc;
    }
    if (key_less(range->first, reader->segment->first))
        range->first = reader->segment->first;
    if (key_less(reader->segment->node.key, range->last))
        range->last = reader->segment->node.key;
    rc = copy_items(reader, *range, records);
    forget(reader);
    return rc;
}
