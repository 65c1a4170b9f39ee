#include "fsck/segments.h"

#include "fsck/blocks.h"
#include "fsck/findings.h"
#include "fsck/walk.h"

size_t segments_find(const struct check *check, struct key key)
{
    assert(segments_count(check) > 0);
    size_t low = 0;
    for (size_t high = segments_count(check) - 1; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (key_less(segments_at(check, middle)->range.last, key))
            low = middle + 1;
        else
            high = middle;
    }
    assert(check->failure || key_range_holds(segments_at(check, low)->range, key));
    return low;
}

struct stripe segments_image(const struct check *check, const struct fsck_segment *segment)
{
    struct decoder in = decoder_make(check->images.bytes + segment->image_at,
                                     check->images.size - segment->image_at);
    struct stripe image;
    stripe_decode(&in, &check->volume, &image);
    return image;
}

size_t segments_chain_before(const struct fsck_segment *segment, uint64_t position)
{
    size_t count = segment->chain.count;
    while (count > 0 && segment->chain.items[count - 1] >= position)
        count--;
    return count;
}

void segments_lose(struct check *check, struct fsck_segment *segment, const char *why)
{
    if (segment->lost)
        return;
    segment->lost = true;
    fsck_ok(check, rangeset_add(&check->at_risk, segment->range));
    findings_add(check, FSCK_LOST_SEGMENT,
                 "a segment, from inode %" PRIu64 " on, is incomplete: %s",
                 key_object(segment->range.first), why);
}

/* `loss` may be NULL. */
static void add(struct check *check, const struct table_entry *entry, const char *loss)
{
    uint8_t image[STRIPE_ENCODED_MAX];
    struct encoder out = encoder_make(image, sizeof(image));
    stripe_encode(&out, &entry->image);
    struct fsck_segment segment = {.range = entry->range,
                                   .seq = entry->seq,
                                   .image_at = check->images.size,
                                   .heat = entry->heat};
    if (loss)
        segments_lose(check, &segment, loss);
    if (fsck_ok(check, buffer_append(&check->images, image, (size_t)(out.at - image))))
        fsck_ok(check, buffer_append(&check->segments, &segment, sizeof(segment)));
    blocks_own(check, entry->image.blocks, stripe_blocks(&entry->image));
}

static struct key first_uncovered(const struct check *check)
{
    const size_t count = segments_count(check);
    return count > 0 ? key_after(segments_at(check, count - 1)->range.last) : KEY_MIN;
}

static void add_gap(struct check *check, struct key last)
{
    add(check, &(struct table_entry){.range = {first_uncovered(check), last}},
        "the segment table has no entry for it");
}

static void visit(struct check *check, const struct btree_entry *raw, void *context)
{
    struct table_entry entry;
    if (!table_decode(raw, &check->volume, &entry)) {
        findings_add(check, FSCK_TABLE, "an entry of the segment table is malformed");
        return;
    }
    ++*(uint64_t *)context;
    const struct key first = first_uncovered(check);
    if (key_less(first, entry.range.first)) {
        add_gap(check, key_before(entry.range.first));
    } else if (key_less(entry.range.first, first)) {
        findings_add(check, FSCK_TABLE, "two entries of the segment table overlap");
        entry.range.first = first;
    }
    add(check, &entry, entry.damaged ? "a mount has found it damaged" : NULL);
}

void fsck_check_segments(struct check *check)
{
    uint64_t entries = 0;
    const bool whole =
        walk_tree(check, &check->super.table,
                  &(struct walker){"the segment table", FSCK_TABLE, visit, &entries});
    if (check->super.table.blocks[0] == 0) {
        add(check, &(struct table_entry){.range = KEY_RANGE_ALL}, NULL);
        entries = 1;
    } else if (segments_count(check) == 0 || !key_equal(first_uncovered(check), KEY_MIN)) {
        add_gap(check, KEY_MAX);
    }
    if (whole && entries != check->super.segments)
        findings_add(check, FSCK_TOTALS,
                     "the superblock counts %" PRIu64 " segments, and the table has %" PRIu64,
                     check->super.segments, entries);
}
