#include "fsck/items.h"

#include "base/checksum.h"
#include "fsck/blocks.h"
#include "fsck/content.h"
#include "fsck/findings.h"
#include "fsck/objects.h"
#include "fsck/segments.h"

enum {
    BATCH_BLOCKS = 256
};

/* Takes the items from `node` on, as far as one read of their values goes. Returns the next. */
static struct keymap_node *take_batch(struct object_check *objects, struct fsck_segment *segment,
                                      struct keymap_node *node)
{
    struct check *check = objects->check;
    uint64_t blocks[BATCH_BLOCKS];
    uint32_t count = 0;
    struct keymap_node *end = node;
    for (; end && count < BATCH_BLOCKS; end = keymap_next(end)) {
        if (!item_value(item_of(end)))
            blocks[count++] = item_extent(item_of(end)).block;
    }
    struct transfer *values = count > 0 ? blocks_read(check, blocks, count) : NULL;

    for (uint32_t nth = 0; node != end && !check->failure; node = keymap_next(node)) {
        const struct item *item = item_of(node);
        const uint8_t *value = item_value(item);
        if (item_is_external(item)) {
            const struct item_extent extent = item_extent(item);
            blocks_own(check, &extent.block, 1);
            if (!value) {
                assert(values);
                value = transfer_block(values, nth++);
                if (checksum(value, BLOCK_BYTES, check->volume.seed) != extent.checksum)
                    value = NULL;
            }
        }
        check->inodes_found += key_kind(node->key) == KEY_INODE;
        if (!check->partial) {
            segment->has_names |= key_kind(node->key) == KEY_NAME;
            objects_take(objects, item, value);
        } else if (!value) {
            findings_add_file(check, FSCK_LOST_VALUE, key_object(node->key), "has lost a block");
        }
    }
    transfer_free(values);
    return end;
}

static void check_segment(struct object_check *objects, struct fsck_segment *segment)
{
    struct check *check = objects->check;
    struct content *content = &check->walked;
    content_load(check, segment, content);
    if (content->loss)
        segments_lose(check, segment, content->loss);
    segment->checked = true;
    /* Without its true image, there is no telling which replaced values were freed long ago. */
    if (!segment->lost)
        blocks_own(check, content->dead.items, content->dead.count);
    for (struct keymap_node *node = keymap_first(&content->items); node && !check->failure;)
        node = take_batch(objects, segment, node);

    if (segment->seq > check->super.totals.seq) {
        findings_add(check, FSCK_TOTALS,
                     "a segment holds commit %" PRIu64 ", and the superblock's last is %" PRIu64,
                     segment->seq, check->super.totals.seq);
        check->totals.seq = max_u64(check->totals.seq, segment->seq);
    }
}

void fsck_check_items(struct check *check)
{
    struct object_check objects = {.check = check};
    check->totals = check->log.totals;
    for (size_t i = 0; i < segments_count(check) && !check->failure; i++) {
        findings_progress(check, "Checking segments and file data", i, segments_count(check));
        check_segment(&objects, segments_at(check, i));
    }
    if (check->partial)
        return;
    objects_finish(&objects);

    const struct totals *claimed = &check->log.totals;
    if (check->inodes_found < claimed->objects && check->counts.of[FSCK_LOST_SEGMENT] > 0)
        findings_add(check, FSCK_LOST_INODE,
                     "%" PRIu64 " of the store's %" PRIu64
                     " inodes are gone; those whose names are gone too cannot be listed",
                     claimed->objects - check->inodes_found, claimed->objects);
    else if (check->inodes_found != claimed->objects)
        findings_add(check, FSCK_TOTALS, "the store counts %" PRIu64 " inodes, and has %" PRIu64,
                     claimed->objects, check->inodes_found);
    if (check->totals.next_id > claimed->next_id)
        findings_add(check, FSCK_TOTALS,
                     "the next inode would be number %" PRIu64 ", and %" PRIu64 " is in use",
                     claimed->next_id, check->totals.next_id - 1);
    check->totals.objects = BUFFER_COUNT(&check->nodes, struct node);
}
