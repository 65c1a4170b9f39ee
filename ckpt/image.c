#include "ckpt/image.h"

#include "base/checksum.h"
#include "ckpt/budget.h"
#include "ckpt/superseded.h"
#include "ckpt/writes.h"

#include <errno.h>
#include <stdlib.h>

enum {
    LIGHT_WEIGHT = SEGMENT_WEIGHT_MAX / 4,
    MERGED_MAX = 16,
    TREE_BLOCKS_PER_IMAGE = 6, /* a leaf in each tree */
};

/* The adjacent segments that are being replaced. */
struct run {
    struct segment *first;
    struct segment *last;
    uint32_t count;
    struct item_cost cost;
    uint64_t seq;
    uint32_t heat;
    size_t freed_blocks;
};

struct piece {
    struct segment *segment;
    struct transfer *transfer;
    uint32_t moving;         /* its values that become external */
    struct numbers blocks;   /* for those */
    struct transfer *values; /* likewise */
};

static void run_add(struct run *run, const struct segment *segment)
{
    run->count++;
    run->cost.bytes += segment->cost.bytes;
    run->cost.weight += segment->cost.weight;
    run->seq = max_u64(run->seq, segment->seq);
    run->heat = (uint32_t)max_u64(run->heat, segment->heat);
    run->freed_blocks += stripe_blocks(&segment->image) + segment->dead.count;
}

/* No debt covers the values that move out of a clean neighbour, so bytes are bounded too. */
static bool can_join(const struct run *run, const struct segment *before,
                     const struct segment *after, const struct segment *joining)
{
    return joining && joining->state == SEGMENT_RESIDENT && !before->damaged && !after->damaged &&
           key_equal(key_after(before->node.key), after->first) && run->count < MERGED_MAX &&
           min_u64(run->cost.weight, joining->cost.weight) < LIGHT_WEIGHT &&
           run->cost.weight + joining->cost.weight <= SEGMENT_WEIGHT_TARGET &&
           run->cost.bytes + joining->cost.bytes <= SEGMENT_WEIGHT_TARGET;
}

static struct run gather(struct segment *segment)
{
    struct run run = {.first = segment, .last = segment};
    run_add(&run, segment);
    for (struct segment *next;
         next = segment_of(keymap_next(&run.last->node)), can_join(&run, run.last, next, next);) {
        run_add(&run, next);
        run.last = next;
    }
    for (struct segment *previous; previous = segment_of(keymap_previous(&run.first->node)),
                                   can_join(&run, previous, run.first, previous);) {
        run_add(&run, previous);
        run.first = previous;
    }
    return run;
}

/* Counts it as it will be once the checkpoint has written it. */
static void piece_add(struct piece *piece, const struct item *item)
{
    struct segment *segment = piece->segment;
    const bool moves = item_moves_out(item);
    const struct record record = item_record(item);
    const struct item_cost cost = item_cost(item, moves);
    segment->image.bytes += moves ? (uint32_t)cost.bytes : record_bytes(&record);
    segment->cost.bytes += cost.bytes;
    segment->cost.weight += cost.weight;
    piece->moving += moves;
}

/* Makes the descriptors of the pieces. The size of an image is a bound until its values have their
 * blocks. */
static int cut(const struct store *store, const struct run *run, struct piece *pieces,
               uint64_t count_max, uint64_t *count)
{
    const struct key_range range = {run->first->first, run->last->node.key};
    const uint64_t weight = div_round_up(run->cost.weight, count_max);
    struct keymap_node *node = keymap_seek(&store->items.map, range.first);
    for (struct key first = range.first;; first = node->key) {
        struct segment *piece = malloc(sizeof(*piece));
        if (!piece)
            return -ENOMEM;
        assert(*count < count_max);
        pieces[(*count)++].segment = piece;
        *piece = (struct segment){.first = first, .node.key = range.last};
        for (; node && !key_less(range.last, node->key); node = keymap_next(node)) {
            if (piece->cost.weight >= weight) {
                piece->node.key = key_before(node->key);
                break;
            }
            piece_add(&pieces[*count - 1], item_of(node));
        }
        if (key_equal(piece->node.key, range.last))
            return 0;
    }
}

/* Old images are not free until the checkpoint ends, and the trees need room in the same
 * checkpoint. */
static int prepare_space(struct ckpt *ckpt, const struct piece *pieces, uint64_t count)
{
    uint64_t blocks = 0;
    for (uint64_t i = 0; i < count; i++)
        blocks += stripe_blocks(&pieces[i].segment->image) + pieces[i].moving;
    const uint64_t images = ckpt->current.images;
    const uint64_t for_trees =
        ckpt->reserve / 4 + ckpt_index_debt(ckpt, 0) + images * TREE_BLOCKS_PER_IMAGE;
    const uint64_t needed = blocks + (images > 0 ? for_trees : 0);
    return ckpt->space.free < needed ? -ENOSPC : space_prepare(&ckpt->space, blocks);
}

static int place_values(struct ckpt *ckpt, struct piece *piece)
{
    if (piece->moving == 0 || numbers_reserve(&piece->blocks, piece->moving) < 0)
        return piece->moving == 0 ? 0 : -ENOMEM;
    uint64_t *blocks = piece->blocks.items;
    space_take(&ckpt->space, blocks, piece->moving);
    for (uint32_t i = 0; i < piece->moving; i++)
        piece->segment->image.bytes -=
            ITEM_EXTENT_BYTES_MAX - (uint32_t)sizeof(uint64_t) - varint_bytes(blocks[i]);
    piece->values = transfer_new(ckpt->volume, blocks, piece->moving);
    return piece->values ? 0 : -ENOMEM;
}

/* Want of memory ends the checkpoint for good, so the blocks need not go back. */
static int place_piece(struct ckpt *ckpt, struct piece *piece)
{
    struct stripe *image = &piece->segment->image;
    const int rc = place_values(ckpt, piece);
    if (rc < 0 || image->bytes == 0)
        return rc;
    space_take(&ckpt->space, image->blocks, stripe_blocks(image));
    piece->transfer = stripe_transfer(ckpt->volume, image);
    return piece->transfer ? 0 : -ENOMEM;
}

static int place(struct ckpt *ckpt, const struct run *run, struct piece *pieces, uint64_t count)
{
    int rc = prepare_space(ckpt, pieces, count);
    if (rc == 0)
        rc = free_list_reserve(&ckpt->space.freed, run->freed_blocks);
    for (uint64_t i = 0; rc == 0 && i < count; i++)
        rc = place_piece(ckpt, &pieces[i]);
    return rc;
}

static void move_out(const struct piece *piece, struct item *item, uint32_t nth)
{
    assert(nth < piece->moving);
    const uint64_t sum = checksum(item->bytes, BLOCK_BYTES, piece->values->volume->seed);
    memcpy(transfer_block(piece->values, nth), item->bytes, BLOCK_BYTES);
    item_set_extent(item, (struct item_extent){piece->blocks.items[nth], sum});
}

static void write_piece(struct ckpt *ckpt, const struct piece *piece)
{
    struct segment *segment = piece->segment;
    struct encoder out = encoder_make(piece->transfer->data, segment->image.bytes);
    struct keymap_node *node = keymap_seek(&ckpt->store->items.map, segment->first);
    uint32_t moved = 0;
    for (; encoder_room(&out) > 0; node = keymap_next(node)) {
        if (item_moves_out(item_of(node)))
            move_out(piece, item_of(node), moved++);
        const struct record record = item_record(item_of(node));
        record_encode(&out, &record);
    }
    assert(moved == piece->moving);
    if (piece->values)
        checkpoint_write(ckpt, piece->values);
    stripe_seal(&segment->image, piece->transfer);
    checkpoint_write(ckpt, piece->transfer);
}

static void retire(struct ckpt *ckpt, const struct run *run)
{
    struct segment *segment = run->first;
    for (uint32_t i = 0; i < run->count; i++) {
        struct segment *next = segment_of(keymap_next(&segment->node));
        free_list_add(&ckpt->space.freed, segment->image.blocks, stripe_blocks(&segment->image));
        free_list_add(&ckpt->space.freed, segment->dead.items, segment->dead.count);
        store_remove(ckpt->store, segment);
        segment = next;
    }
}

static void replace(struct ckpt *ckpt, const struct run *run, const struct segment *chosen,
                    const struct piece *pieces, uint64_t count)
{
    /* The pieces inherit the chosen segment's age, or a cold one would never be evicted. */
    const struct key_range range = {run->first->first, run->last->node.key};
    const uint64_t used_tick = chosen->used_tick;
    const bool damaged = chosen->damaged;
    struct segment *successor = TAILQ_NEXT(chosen, by_use);
    while (successor && key_range_holds(range, successor->first))
        successor = TAILQ_NEXT(successor, by_use);
    retire(ckpt, run);

    for (uint64_t i = 0; i < count; i++) {
        struct segment *segment = pieces[i].segment;
        if (pieces[i].transfer)
            write_piece(ckpt, &pieces[i]);
        segment->damaged = damaged;
        segment->seq = segment->image_seq = run->seq;
        segment->heat = (uint32_t)(run->heat / count);
        segment->cooled_ns = ckpt->volume->now_ns;
        segment->used_tick = used_tick;
        segment->table_stale = segment->index_stale = true;
        segment->generation = ckpt->super.generation + 1;
        store_add(ckpt->store, segment);
        store_set_resident(ckpt->store, segment, successor);
        store_list_changed(ckpt->store, segment);
    }
    ckpt->segments += count - run->count;
    ckpt->current.images += count;
    ckpt->checkpointed += count;
}

int image_write(struct ckpt *ckpt, struct segment *segment)
{
    assert(segment->state == SEGMENT_RESIDENT);
    const struct run run = gather(segment);
    const uint64_t count_max = segment_pieces(run.cost);
    struct piece *pieces = calloc((size_t)count_max, sizeof(*pieces));
    if (!pieces)
        return -ENOMEM;

    uint64_t count = 0;
    int rc = cut(ckpt->store, &run, pieces, count_max, &count);
    if (rc == 0)
        rc = place(ckpt, &run, pieces, count);
    if (rc == 0 && run.seq > ckpt->final_seq)
        rc = superseded_keep(ckpt, run.first, run.count);
    if (rc == 0)
        replace(ckpt, &run, segment, pieces, count);
    for (uint64_t i = 0; rc < 0 && i < count; i++) {
        transfer_free(pieces[i].transfer);
        transfer_free(pieces[i].values);
        free(pieces[i].segment);
    }
    for (uint64_t i = 0; i < count; i++)
        numbers_free(&pieces[i].blocks);
    free(pieces);
    return rc;
}
