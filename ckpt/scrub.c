#include "ckpt/scrub.h"

#include "base/checksum.h"
#include "ckpt/plan.h"
#include "ckpt/rewind.h"
#include "ckpt/table.h"

#include <errno.h>
#include <stdlib.h>

enum tree {
    TREE_TABLE,
    TREE_SPACE,
    TREES
};

enum {
    VALUES_AT_ONCE = 256
};

struct value {
    struct key key;
    struct item_extent extent;
};

struct scrub {
    struct ckpt *ckpt;
    struct scrub_counts counts;
    int error;
    uint64_t log_goal;        /* it waits for a checkpoint that starts the log here, */
    uint64_t generation_goal; /* and has this generation */

    enum tree tree;
    struct key next;  /* in that tree */
    struct key bound; /* the last key of the node that is being read, or of `leaf` */
    uint32_t depth;
    uint64_t leaf_generation; /* of the superblock that `leaf` belongs to; 0: there is none */
    uint8_t leaf[BLOCK_BYTES];

    struct stripe stripe; /* being read */
    struct table_entry entry;
    bool is_image_lost;
    bool has_retried;      /* the entry, after a checkpoint */
    struct buffer unread;  /* struct value */
    struct buffer suspect; /* likewise: they have failed their checksums */
};

static void end_io(struct scrub *scrub, struct transfer *transfer)
{
    assert(scrub->ckpt->scrub_transfers > 0);
    scrub->ckpt->scrub_transfers--;
    transfer_free(transfer);
    waits_wake(&scrub->ckpt->volume->waits, WAIT_ROOM, 0);
}

static void start_io(struct scrub *scrub, struct transfer *transfer, enum dev_opcode opcode,
                     transfer_done_fn *done)
{
    assert(scrub->ckpt->current.phase != CHECKPOINT_SWITCHING);
    if (!transfer) {
        scrub->error = -ENOMEM;
        return;
    }
    scrub->ckpt->scrub_transfers++;
    transfer_start(transfer, opcode, done, scrub);
}

static void on_rewritten(struct transfer *transfer, int result)
{
    struct scrub *scrub = transfer->context;
    if (result < 0)
        volume_fail(transfer->volume, result, "repairing a block");
    scrub->counts.repaired += result == 0;
    end_io(scrub, transfer);
}

static void rewrite(struct scrub *scrub, const uint64_t *blocks, uint32_t count,
                    const uint8_t *bytes)
{
    if (!volume_writable(scrub->ckpt->volume))
        return;
    struct transfer *transfer = transfer_new(scrub->ckpt->volume, blocks, count);
    if (transfer)
        memcpy(transfer->data, bytes, (size_t)count * BLOCK_BYTES);
    start_io(scrub, transfer, DEV_WRITE_SYNC, on_rewritten);
}

static void note_loss(struct scrub *scrub, const char *what, uint64_t block)
{
    scrub->counts.lost++;
    volume_note_damage(scrub->ckpt->volume, what, block);
}

/* Moves on to the keys after this one. */
static void pass(struct scrub *scrub, struct key last)
{
    scrub->has_retried = false;
    scrub->next = key_equal(last, KEY_MAX) ? KEY_MIN : key_after(last);
    scrub->tree += key_equal(last, KEY_MAX);
    if (!key_less(last, scrub->bound))
        scrub->leaf_generation = 0;
}

/* Whether the stripe that has been read is whole, or could be made so. */
static bool mend(struct scrub *scrub, struct transfer *transfer)
{
    int32_t mended;
    if (stripe_mend(&scrub->stripe, transfer, &mended) < 0)
        return false;
    if (mended >= 0)
        rewrite(scrub, &scrub->stripe.blocks[mended], 1,
                transfer_block(transfer, (uint32_t)mended));
    return true;
}

/* ---- Values ---- */

static void on_values(struct transfer *transfer, int result)
{
    (void)result; /* an unreadable block fails its checksum */
    struct scrub *scrub = transfer->context;
    scrub->unread.size -= transfer->count * sizeof(struct value);
    const struct value *values =
        BUFFER_ITEMS(&scrub->unread, struct value) + BUFFER_COUNT(&scrub->unread, struct value);
    for (uint32_t i = 0; i < transfer->count; i++) {
        const uint64_t found =
            checksum(transfer_block(transfer, i), BLOCK_BYTES, transfer->volume->seed);
        if (found != values[i].extent.checksum &&
            buffer_append(&scrub->suspect, &values[i], sizeof(values[i])) < 0)
            scrub->error = -ENOMEM;
    }
    scrub->counts.checked += transfer->count;
    end_io(scrub, transfer);
}

static void read_values(struct scrub *scrub)
{
    const size_t left = BUFFER_COUNT(&scrub->unread, struct value);
    const uint32_t count = (uint32_t)min_u64(left, VALUES_AT_ONCE);
    uint64_t blocks[VALUES_AT_ONCE];
    for (uint32_t i = 0; i < count; i++)
        blocks[i] = BUFFER_ITEMS(&scrub->unread, struct value)[left - count + i].extent.block;
    start_io(scrub, transfer_new(scrub->ckpt->volume, blocks, count), DEV_READ, on_values);
}

/* A value that a commit has replaced is no loss, and its block may be another's by now. */
static int recover_value(struct scrub *scrub)
{
    struct store *store = scrub->ckpt->store;
    const struct value *value = BUFFER_ITEMS(&scrub->suspect, struct value) +
                                BUFFER_COUNT(&scrub->suspect, struct value) - 1;
    struct segment *segment;
    int rc = store_use(store, value->key, &segment);
    struct item *item = rc == 0 ? store_item(store, value->key) : NULL;
    const bool is_live = item_is_external(item) && item->form != ITEM_RESERVED &&
                         item_extent(item).block == value->extent.block &&
                         item_extent(item).checksum == value->extent.checksum;
    if (is_live)
        rc = store_load(store, item);
    if (rc < 0 && rc != -EIO)
        return rc;
    if (rc < 0)
        note_loss(scrub, "file data", value->extent.block);
    else if (is_live)
        rewrite(scrub, &value->extent.block, 1, item_value(item));
    scrub->suspect.size -= sizeof(*value);
    return 0;
}

/* ---- Images ---- */

static void take_image(struct scrub *scrub, const struct transfer *image)
{
    struct decoder in = decoder_make(image->data, scrub->entry.image.bytes);
    for (struct record record; record_decode(&in, &record);) {
        const struct value value = {record.key, {record.block, record.checksum}};
        scrub->counts.checked += record.type == RECORD_RESERVE;
        if (record.type == RECORD_EXTENT && volume_holds(image->volume, record.block) &&
            buffer_append(&scrub->unread, &value, sizeof(value)) < 0)
            scrub->error = -ENOMEM;
    }
    scrub->counts.checked += image->count;
    pass(scrub, scrub->entry.range.last);
}

static void on_image(struct transfer *transfer, int result)
{
    (void)result; /* an unreadable block is rebuilt like any other */
    struct scrub *scrub = transfer->context;
    scrub->is_image_lost = !mend(scrub, transfer);
    if (!scrub->is_image_lost)
        take_image(scrub, transfer);
    end_io(scrub, transfer);
}

/* Whether the segment's items still make exactly that image. If so, it is written again. */
static bool remake_image(struct scrub *scrub, const struct segment *segment)
{
    struct stripe image = scrub->entry.image;
    if (image.bytes == 0 || segment->chain.count > 0 ||
        segment->image.blocks[0] != image.blocks[0] || segment->image.checksum != image.checksum)
        return false;
    struct transfer *transfer = stripe_transfer(scrub->ckpt->volume, &image);
    if (!transfer)
        return false;
    struct encoder out = encoder_make(transfer->data, image.bytes);
    struct keymap_node *node = keymap_seek(&scrub->ckpt->store->items.map, segment->first);
    for (; node; node = keymap_next(node)) {
        const struct record record = item_record(item_of(node));
        if (record_bytes(&record) > encoder_room(&out))
            break;
        record_encode(&out, &record);
    }
    memset(out.at, 0, encoder_room(&out));
    stripe_seal(&image, transfer);
    const bool is_same = image.checksum == scrub->entry.image.checksum;
    if (is_same) {
        rewrite(scrub, image.blocks, transfer->count, transfer->data);
        take_image(scrub, transfer);
    }
    transfer_free(transfer);
    return is_same;
}

static void want_checkpoint(struct scrub *scrub)
{
    struct ckpt *ckpt = scrub->ckpt;
    scrub->log_goal = ckpt_want_all(ckpt);
    scrub->generation_goal = ckpt->super.generation + 1;
    ckpt_want_one(ckpt);
}

/* A segment that has changed since, or has just been fetched, gets a new image by a checkpoint. */
static int recover_image(struct scrub *scrub)
{
    struct segment *segment;
    const int rc = store_use(scrub->ckpt->store, scrub->entry.range.first, &segment);
    if (rc < 0 && rc != -EIO)
        return rc;
    scrub->is_image_lost = false;
    if (rc == 0 && remake_image(scrub, segment))
        return 0;
    if (rc == 0 && !scrub->has_retried) {
        scrub->has_retried = true;
        scrub->counts.repaired++;
        want_checkpoint(scrub);
        return 0;
    }
    scrub->counts.repaired -= scrub->has_retried;
    note_loss(scrub, "a segment", scrub->entry.image.blocks[0]);
    pass(scrub, scrub->entry.range.last);
    return 0;
}

/* ---- Trees ---- */

static const struct btree_entry *first_from(const struct btree_page *page, struct key key)
{
    for (uint32_t i = 0; i < page->count; i++) {
        if (!key_less(page->entries[i].key.key, key))
            return &page->entries[i];
    }
    return NULL;
}

static void visit_leaf(struct scrub *scrub)
{
    struct volume *volume = scrub->ckpt->volume;
    struct btree_page page;
    const struct btree_entry *raw =
        btree_page_decode(scrub->leaf, &page) ? first_from(&page, scrub->next) : NULL;
    if (!raw || scrub->tree != TREE_TABLE) {
        scrub->counts.checked += stripe_blocks_for(BLOCK_BYTES);
        pass(scrub, scrub->bound);
    } else if (!table_decode(raw, volume, &scrub->entry)) {
        note_loss(scrub, "the segment table", scrub->stripe.blocks[0]);
        pass(scrub, raw->key.key);
    } else if (scrub->entry.damaged) {
        scrub->is_image_lost = true;
    } else if (scrub->entry.image.bytes == 0) {
        pass(scrub, raw->key.key);
    } else {
        scrub->stripe = scrub->entry.image;
        start_io(scrub, stripe_transfer(volume, &scrub->stripe), DEV_READ, on_image);
    }
}

static void read_node(struct scrub *scrub, const struct btree_ref *ref);

static void visit_node(struct scrub *scrub, const uint8_t *block, const struct btree_page *page)
{
    const struct btree_entry *entry = first_from(page, scrub->next);
    if (page->level == 0) {
        memcpy(scrub->leaf, block, BLOCK_BYTES);
        scrub->leaf_generation = scrub->ckpt->super.generation;
        visit_leaf(scrub);
    } else if (!entry) {
        pass(scrub, scrub->bound);
    } else {
        struct btree_ref child;
        struct decoder in = decoder_make(entry->value, entry->length);
        btree_ref_decode(&in, &child);
        scrub->bound = entry->key.key;
        read_node(scrub, &child);
    }
}

static void lose_node(struct scrub *scrub, uint64_t block)
{
    note_loss(scrub, "a tree node", block);
    pass(scrub, scrub->bound);
}

static void on_node(struct transfer *transfer, int result)
{
    (void)result;
    struct scrub *scrub = transfer->context;
    struct btree_page page;
    if (mend(scrub, transfer) && btree_page_decode(transfer->data, &page))
        visit_node(scrub, transfer->data, &page);
    else
        lose_node(scrub, scrub->stripe.blocks[0]);
    end_io(scrub, transfer);
}

static void read_node(struct scrub *scrub, const struct btree_ref *ref)
{
    struct volume *volume = scrub->ckpt->volume;
    if (scrub->depth++ > BTREE_LEVELS_MAX || !btree_ref_stripe(ref, volume, &scrub->stripe))
        lose_node(scrub, ref->blocks[0]);
    else
        start_io(scrub, stripe_transfer(volume, &scrub->stripe), DEV_READ, on_node);
}

/* It goes on by itself down to an image, so that checkpoints cannot keep sending it back up. */
static void descend(struct scrub *scrub)
{
    const struct super *super = &scrub->ckpt->super;
    const struct btree_ref *root = scrub->tree == TREE_TABLE ? &super->table : &super->space;
    scrub->bound = KEY_MAX;
    scrub->depth = 0;
    if (root->blocks[0] == 0)
        pass(scrub, KEY_MAX);
    else
        read_node(scrub, root);
}

/* ---- The pass ---- */

static int await_turn(const struct scrub *scrub)
{
    struct ckpt *ckpt = scrub->ckpt;
    if (scrub->error < 0 || !volume_writable(ckpt->volume))
        return scrub->error < 0 ? scrub->error : -EIO;
    if (ckpt->scrub_transfers > 0 || ckpt->current.phase >= CHECKPOINT_FLUSHING ||
        ckpt->upgrade != UPGRADE_IDLE || ckpt->wal->start < scrub->log_goal ||
        ckpt->super.generation < scrub->generation_goal)
        return wait_for(&ckpt->volume->waits, WAIT_ROOM, 0);
    return rewind_await(ckpt);
}

int scrub_advance(struct ckpt *ckpt)
{
    struct scrub *scrub = ckpt->scrub;
    int rc = scrub ? 0 : -ESRCH;
    while (rc == 0 && (rc = await_turn(scrub)) == 0) {
        if (scrub->suspect.size > 0)
            rc = recover_value(scrub);
        else if (scrub->unread.size > 0)
            read_values(scrub);
        else if (scrub->is_image_lost)
            rc = recover_image(scrub);
        else if (scrub->tree == TREES)
            break;
        else if (scrub->leaf_generation == ckpt->super.generation)
            visit_leaf(scrub);
        else
            descend(scrub);
    }
    return rc;
}

int scrub_begin(struct ckpt *ckpt)
{
    if (!volume_writable(ckpt->volume))
        return ckpt->volume->failure ? -EIO : -EROFS;
    if (ckpt->scrub_transfers > 0)
        return wait_for(&ckpt->volume->waits, WAIT_ROOM, 0);
    struct scrub *scrub = calloc(1, sizeof(*scrub));
    if (!scrub)
        return -ENOMEM;
    scrub_destroy(ckpt);
    ckpt->scrub = scrub;
    scrub->ckpt = ckpt;
    scrub->next = KEY_MIN;
    want_checkpoint(scrub);
    return 0;
}

struct scrub_counts scrub_counts(const struct ckpt *ckpt)
{
    const struct volume *volume = ckpt->volume;
    struct scrub_counts counts = ckpt->scrub ? ckpt->scrub->counts : (struct scrub_counts){0};
    const uint64_t used = excess_u64(volume->blocks - volume->first_block, ckpt->super.free_blocks);
    counts.total = max_u64(used, counts.checked);
    return counts;
}

void scrub_destroy(struct ckpt *ckpt)
{
    assert(ckpt->scrub_transfers == 0);
    if (ckpt->scrub) {
        buffer_free(&ckpt->scrub->unread);
        buffer_free(&ckpt->scrub->suspect);
    }
    free(ckpt->scrub);
    ckpt->scrub = NULL;
}
