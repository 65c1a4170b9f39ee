#include "fsck/content.h"

#include "fsck/blocks.h"
#include "fsck/ring.h"
#include "fsck/segments.h"

static void redo(struct check *check, struct content *content, const struct record *record)
{
    struct item *old = item_of(keymap_find(&content->items, record->key));
    struct item *next = NULL;
    int rc = -EBADMSG;
    if ((old || record->type != RECORD_PATCH) &&
        (record->block == 0 || volume_holds(&check->volume, record->block)))
        rc = item_redo(old, record, &next);
    if (rc == -EBADMSG && !content->loss)
        content->loss = "one of its records cannot be applied";
    if (rc == -EBADMSG || !fsck_ok(check, rc))
        return;

    if (item_is_external(old))
        fsck_ok(check, numbers_append(&content->dead, item_extent(old).block));
    if (old)
        keymap_remove(&content->items, &old->node);
    if (next)
        keymap_insert(&content->items, &next->node);
    free(old);
}

static void load_image(struct check *check, struct content *content, const struct stripe *image)
{
    struct transfer *transfer = blocks_read_stripe(check, image, "a segment's image");
    if (!transfer) {
        content->loss = "its image is lost";
        return;
    }
    struct decoder in = decoder_make(transfer->data, image->bytes);
    struct key_range rest = content->segment->range;
    bool sound = true;
    for (struct record record; record_decode(&in, &record);) {
        const bool fits = key_range_holds(rest, record.key) &&
                          (record.type == RECORD_PUT || record.type == RECORD_EXTENT ||
                           record.type == RECORD_RESERVE);
        if (fits) {
            redo(check, content, &record);
            rest.first = key_after(record.key);
        }
        sound &= fits;
    }
    if (!sound || in.failed)
        content->loss = "its image is malformed";
    transfer_free(transfer);
}

static void replay_spill(struct check *check, struct content *content, const struct record *mention)
{
    struct stripe stripe;
    struct transfer *transfer = NULL;
    if (spill_decode(mention->bytes, mention->length, &check->volume, &stripe))
        transfer = blocks_read_stripe(check, &stripe, "a large commit");
    struct decoder in =
        transfer ? decoder_make(transfer->data, stripe.bytes) : (struct decoder){.failed = true};
    for (struct record record; record_decode(&in, &record);) {
        if (key_range_holds(record_range(mention), record.key) &&
            key_range_holds(content->segment->range, record.key))
            redo(check, content, &record);
    }
    if (in.failed)
        content->loss = "a large commit's records for it are lost";
    transfer_free(transfer);
}

static void replay_block(struct check *check, struct content *content, const uint8_t *block,
                         uint64_t position)
{
    struct wal_header header;
    if (!wal_block_open(block, position, check->volume.seed, &header)) {
        fsck_ok(check, -EIO); /* it was there a moment ago, so the device cannot be trusted */
        return;
    }
    struct wal_cursor cursor = wal_cursor_make(block, &header, &check->volume.rollbacks);
    for (struct record record; wal_cursor_next(&cursor, &record);) {
        if (!record_has_key(&record) || cursor.seq <= content->segment->seq ||
            !key_range_overlaps(record_range(&record), content->segment->range))
            continue;
        if (record.type == RECORD_SPILL)
            replay_spill(check, content, &record);
        else
            redo(check, content, &record);
    }
}

void content_load(struct check *check, const struct fsck_segment *segment, struct content *content)
{
    if (content->segment == segment)
        return;
    content_free(content);
    content->segment = segment;
    const struct stripe image = segments_image(check, segment);
    if (image.bytes > 0)
        load_image(check, content, &image);
    for (size_t done = 0; done < segment->chain.count && !check->failure;
         done += RING_READ_BLOCKS) {
        const uint64_t *positions = segment->chain.items + done;
        const uint32_t count = (uint32_t)min_u64(RING_READ_BLOCKS, segment->chain.count - done);
        struct transfer *transfer = ring_read(check, positions, count, false);
        for (uint32_t i = 0; transfer && i < count; i++)
            replay_block(check, content, transfer_block(transfer, i), positions[i]);
        transfer_free(transfer);
    }
    /* A segment that was whole and no longer is would lose items that nobody has been told of. */
    if (content->loss && segment->checked && !segment->lost)
        fsck_ok(check, -EIO);
}

void content_free(struct content *content)
{
    keymap_clear(&content->items, keymap_free_node);
    numbers_free(&content->dead);
    *content = (struct content){.segment = NULL};
}
