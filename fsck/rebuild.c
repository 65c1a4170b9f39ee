#include "fsck/rebuild.h"

#include "fsck/blocks.h"
#include "fsck/content.h"
#include "fsck/edits.h"
#include "fsck/findings.h"
#include "fsck/log.h"
#include "fsck/segments.h"
#include "fsck/supers.h"
#include "store/store.h"

struct rebuild {
    struct check *check;
    bool salvage;
    bool drain;
    bool keeps_tail;        /* unindexed, since a cluster may yet take its commits back */
    struct bitmap used;     /* by the new state */
    uint64_t cursor;        /* no block below it can be taken */
    uint64_t room;          /* blocks that can */
    uint64_t drain_floor;   /* the room that draining leaves for the trees */
    struct free_list freed; /* stays empty, since no node has been written before */
    struct btree table;
    struct btree index;
    struct btree space;
    struct super next;
    int64_t written;
};

static void keep(struct rebuild *rebuild, const uint64_t *blocks, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (!rebuild->keeps_tail || !bitmap_has(&rebuild->check->claimed, blocks[i]))
            bitmap_add(&rebuild->used, blocks[i]);
    }
}

static bool take(struct rebuild *rebuild, uint64_t *blocks, uint32_t count)
{
    if (!fsck_ok(rebuild->check, count <= rebuild->room ? 0 : -ENOSPC))
        return false;
    rebuild->room -= count;
    for (uint32_t taken = 0; taken < count; rebuild->cursor++) {
        if (!bitmap_has(&rebuild->check->owned, rebuild->cursor))
            blocks[taken++] = rebuild->cursor;
    }
    keep(rebuild, blocks, count);
    return true;
}

/* Takes over the transfer, which is NULL if memory ran out. */
static void write_transfer(void *context, struct transfer *transfer)
{
    const struct rebuild *rebuild = context;
    fsck_ok(rebuild->check, transfer ? transfer_run(transfer, DEV_WRITE) : -ENOMEM);
    transfer_free(transfer);
}

static void put(struct rebuild *rebuild, struct btree *tree, struct btree_entry entry)
{
    fsck_ok(rebuild->check, btree_put(tree, &entry));
}

static void put_segment(struct rebuild *rebuild, const struct table_entry *entry)
{
    uint8_t value[BTREE_VALUE_BYTES_MAX];
    put(rebuild, &rebuild->table, table_encode(entry, value));
    keep(rebuild, entry->image.blocks, stripe_blocks(&entry->image));
    rebuild->next.segments++;
}

static bool any_shared(const struct check *check, const uint64_t *blocks, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (idmap_find(&check->shared, blocks[i]))
            return true;
    }
    return false;
}

/* Gives a value that shares its block a copy of its own. */
static void move_value(struct rebuild *rebuild, struct item *item)
{
    struct item_extent extent = item_extent(item);
    struct transfer *from = blocks_read(rebuild->check, &extent.block, 1);
    if (from && take(rebuild, &extent.block, 1)) {
        fsck_ok(rebuild->check,
                transfer_rewrite(&rebuild->check->volume, extent.block, from->data));
        item_set_extent(item, extent);
    }
    transfer_free(from);
}

/* Returns whether any had to move. */
static bool keep_values(struct rebuild *rebuild, const struct content *content)
{
    bool moved = false;
    for (struct keymap_node *node = keymap_first(&content->items); node; node = keymap_next(node)) {
        struct item *item = item_of(node);
        if (!item_is_external(item))
            continue;
        if (idmap_find(&rebuild->check->shared, item_extent(item).block)) {
            move_value(rebuild, item);
            moved = true;
        }
        const uint64_t block = item_extent(item).block;
        keep(rebuild, &block, 1);
    }
    return moved;
}

static void write_image(struct rebuild *rebuild, struct keymap_node *node, struct stripe *image)
{
    if (image->bytes == 0 || !take(rebuild, image->blocks, stripe_blocks(image)))
        return;
    struct transfer *transfer = stripe_transfer(&rebuild->check->volume, image);
    if (transfer) {
        for (struct encoder out = encoder_make(transfer->data, image->bytes);
             encoder_room(&out) > 0; node = keymap_next(node)) {
            const struct record record = item_record(item_of(node));
            record_encode(&out, &record);
        }
        stripe_seal(image, transfer);
    }
    write_transfer(rebuild, transfer);
}

/* Writes the items as clean segments, as many as they fill. */
static void write_segments(struct rebuild *rebuild, const struct content *content)
{
    const struct fsck_segment *segment = content->segment;
    struct keymap_node *node = keymap_first(&content->items);
    struct key first = segment->range.first;
    do {
        struct table_entry entry = {.seq = rebuild->next.totals.seq, .heat = segment->heat};
        struct keymap_node *start = node;
        for (uint64_t weight = 0; node; node = keymap_next(node)) {
            const struct record record = item_record(item_of(node));
            const struct item_cost cost = item_cost(item_of(node), false);
            weight += max_u64(cost.weight, cost.bytes); /* here no value moves out */
            if (weight > SEGMENT_WEIGHT_MAX)
                break;
            entry.image.bytes += record_bytes(&record);
        }
        entry.range = (struct key_range){first, node ? key_before(node->key) : segment->range.last};
        first = key_after(entry.range.last);
        write_image(rebuild, start, &entry.image);
        put_segment(rebuild, &entry);
    } while (node && !rebuild->check->failure);
    rebuild->written++;
}

static void keep_segment(struct rebuild *rebuild, const struct content *content,
                         const struct stripe *image)
{
    const struct fsck_segment *segment = content->segment;
    const struct numbers *chain = &segment->chain;
    put_segment(rebuild,
                &(struct table_entry){segment->range, segment->seq, segment->heat, false, *image});
    keep(rebuild, content->dead.items, content->dead.count);
    const size_t count = segments_chain_before(segment, rebuild->next.log_indexed);
    for (size_t nth = 0; nth * INDEX_POSITIONS_MAX < count; nth++) {
        uint8_t value[BTREE_VALUE_BYTES_MAX];
        put(rebuild, &rebuild->index,
            index_encode(segment->range.last, chain->items, count, nth, value));
    }
    if (count > 0)
        rebuild->next.log_start = min_u64(rebuild->next.log_start, chain->items[0]);
}

/* A mount ends a run only in the tail, so one that is indexed without parity would never get it. */
static bool should_drain(const struct rebuild *rebuild, const struct fsck_segment *segment)
{
    const uint64_t newest = segment->chain.items[segment->chain.count - 1];
    return rebuild->drain || (!rebuild->keeps_tail && newest >= rebuild->check->log.unprotected);
}

static void rebuild_segment(struct rebuild *rebuild, const struct fsck_segment *segment)
{
    struct check *check = rebuild->check;
    struct content *content = &check->walked;
    const struct stripe image = segments_image(check, segment);
    content_load(check, segment, content);
    bool due = edits_apply(check, content, rebuild->salvage);
    due |= keep_values(rebuild, content);
    due |= content->loss || any_shared(check, image.blocks, stripe_blocks(&image)) ||
           any_shared(check, content->dead.items, content->dead.count);
    if (segment->chain.count > 0)
        due |= segment->lost ||
               (should_drain(rebuild, segment) && rebuild->room > rebuild->drain_floor);
    if (due)
        write_segments(rebuild, content);
    else
        keep_segment(rebuild, content, &image);
}

static void keep_spills(struct rebuild *rebuild)
{
    const struct buffer *spills = &rebuild->check->log.spills;
    for (size_t i = 0; i < BUFFER_COUNT(spills, struct spilled_records); i++) {
        const struct spilled_records *spill = &BUFFER_ITEMS(spills, struct spilled_records)[i];
        uint8_t value[BTREE_VALUE_BYTES_MAX];
        if (spill->position < rebuild->next.log_start ||
            spill->position >= rebuild->next.log_indexed)
            continue;
        put(rebuild, &rebuild->index, index_encode_spill(spill->position, &spill->stripe, value));
        keep(rebuild, spill->stripe.blocks, stripe_blocks(&spill->stripe));
    }
}

static void take_node_blocks(void *rebuild, uint64_t blocks[2])
{
    take(rebuild, blocks, 2);
}

static void write_trees(struct rebuild *rebuild)
{
    static const uint8_t all_free[SPACE_REGION_BYTES];
    struct check *check = rebuild->check;
    struct btree *const trees[] = {&rebuild->table, &rebuild->index, &rebuild->space};
    /* Placing nodes changes the bitmaps, which may then need more nodes. */
    for (uint64_t room = UINT64_MAX; room != rebuild->room && !check->failure;) {
        room = rebuild->room;
        for (uint64_t region = 0; region < rebuild->used.regions; region++) {
            const uint8_t *bits = bitmap_region(&rebuild->used, region);
            if (memcmp(bits, all_free, SPACE_REGION_BYTES) != 0)
                put(rebuild, &rebuild->space,
                    (struct btree_entry){{{0, region}, 0}, bits, SPACE_REGION_BYTES});
        }
        for (size_t i = 0; i < ARRAY_COUNT(trees); i++)
            btree_place(trees[i], take_node_blocks, rebuild);
    }
    for (size_t i = 0; i < ARRAY_COUNT(trees) && !check->failure; i++)
        fsck_ok(check, btree_write(trees[i], write_transfer, rebuild));
}

/* A mount refuses a log that is unreadable just beyond its end, and a write makes a disk replace
 * its bad sectors. */
static void erase_ahead(struct rebuild *rebuild)
{
    struct check *check = rebuild->check;
    uint64_t blocks[SUPER_LOG_BLOCKS_MIN];
    for (uint32_t i = 0; i < SUPER_LOG_BLOCKS_MIN; i++)
        blocks[i] = wal_device_block(&check->wal, rebuild->next.log_start + i);
    struct transfer *zeros = transfer_new(&check->volume, blocks, SUPER_LOG_BLOCKS_MIN);
    if (zeros)
        memset(zeros->data, 0, (size_t)SUPER_LOG_BLOCKS_MIN * BLOCK_BYTES);
    write_transfer(rebuild, zeros);
    fsck_ok(check, transfer_flush(&check->volume));
}

static void switch_over(struct rebuild *rebuild)
{
    struct check *check = rebuild->check;
    struct super *next = &rebuild->next;
    const bool drained = next->log_start == next->log_indexed;
    /* The groups beyond a cut must never be taken for new ones, so positions skip a whole ring. */
    const bool skips = drained && check->log.cut;
    if (skips)
        next->log_start = next->log_indexed = check->log.newest + 1 + next->log_blocks;
    next->debt =
        drained ? 0 : next->debt + excess_u64(next->totals.charged, check->super.totals.charged);
    next->free_blocks = next->blocks - check->volume.first_block - rebuild->used.count;
    next->free_hint = 0;
    rollbacks_forget_before(&next->rollbacks, next->log_start);
    next->table = rebuild->table.root.ref;
    next->index = rebuild->index.root.ref;
    next->space = rebuild->space.root.ref;
    if (fsck_ok(check, supers_advance(check, next)) && skips)
        erase_ahead(rebuild);
}

int64_t rebuild_store(struct check *check, bool salvage, bool drain)
{
    assert(check->options->mode != FSCK_CHECK && !check->failure);
    assert(!salvage || (check->options->mode == FSCK_SALVAGE && !fsck_is_member(check)));
    struct volume *volume = &check->volume;
    struct rebuild rebuild = {
        .check = check,
        .salvage = salvage,
        .drain = drain,
        .keeps_tail = fsck_is_member(check),
        .cursor = volume->first_block,
        .room = volume->blocks - volume->first_block - check->owned.count,
        .next = check->super,
    };
    rebuild.drain_floor = rebuild.room / 2;
    if (!rebuild.keeps_tail) {
        rebuild.next.log_start = rebuild.next.log_indexed = check->log.end;
        rebuild.next.term = check->log.term;
        rebuild.next.totals = check->totals;
    }
    rebuild.next.segments = 0;
    const struct btree_ref empty = {.checksum = 0};
    btree_init(&rebuild.table, volume, &rebuild.freed, &empty);
    btree_init(&rebuild.index, volume, &rebuild.freed, &empty);
    btree_init(&rebuild.space, volume, &rebuild.freed, &empty);
    fsck_ok(check, bitmap_init(&rebuild.used, volume->blocks));
    /* A killed daemon's last superblock may be only in the device's cache. Until it is durable, the
     * one before it needs blocks that the check found free. */
    fsck_ok(check, transfer_flush(volume));

    for (size_t i = 0; i < segments_count(check) && !check->failure; i++) {
        findings_progress(check, "Repairing", i, segments_count(check));
        rebuild_segment(&rebuild, segments_at(check, i));
    }
    if (!check->failure)
        keep_spills(&rebuild);
    write_trees(&rebuild);
    if (!check->failure)
        switch_over(&rebuild);

    btree_destroy(&rebuild.table);
    btree_destroy(&rebuild.index);
    btree_destroy(&rebuild.space);
    free_list_destroy(&rebuild.freed);
    free(rebuild.used.bits);
    return check->failure ? check->failure : rebuild.written;
}
