/* The segment table, read into memory. A range that it fails to cover becomes a lost, empty
 * segment. */
#ifndef FSCK_SEGMENTS_H
#define FSCK_SEGMENTS_H

#include "fsck/check.h"

/* Segments tile the key space, even where the table is lost. */
struct fsck_segment {
    struct key_range range;
    uint64_t seq;
    size_t image_at;      /* of its encoded stripe, in check->images */
    struct numbers chain; /* positions of its records, from the log itself */
    uint32_t indexed;     /* how many of those positions the index has */
    uint8_t heat;
    bool lost; /* it may lack items, or hold old ones */
    bool checked;
    bool has_names;
};

static inline size_t segments_count(const struct check *check)
{
    return BUFFER_COUNT(&check->segments, struct fsck_segment);
}

static inline struct fsck_segment *segments_at(const struct check *check, size_t index)
{
    assert(index < segments_count(check));
    return &BUFFER_ITEMS(&check->segments, struct fsck_segment)[index];
}

/* The index of the segment that holds `key`. */
size_t segments_find(const struct check *check, struct key key);
struct stripe segments_image(const struct check *check, const struct fsck_segment *segment);
/* How many positions of its chain lie before this one. */
size_t segments_chain_before(const struct fsck_segment *segment, uint64_t position);
void segments_lose(struct check *check, struct fsck_segment *segment, const char *why);

void fsck_check_segments(struct check *check);

#endif
