#include "fsck/index.h"

#include "fsck/findings.h"
#include "fsck/log.h"
#include "fsck/segments.h"
#include "fsck/walk.h"

struct index_check {
    struct idmap spills; /* those that it should list and has not yet, by first block */
    struct key key;      /* the last chain's */
    uint64_t count;      /* its positions so far */
    uint64_t last;
    uint64_t faults;
};

static int compare_positions(const void *a, const void *b)
{
    const uint64_t left = *(const uint64_t *)a;
    const uint64_t right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

static bool check_position(struct check *check, struct fsck_segment *segment, uint64_t position)
{
    if (position < check->super.log_start || position >= check->super.log_indexed)
        return false;
    const enum position_state state = check->log.states[position - check->super.log_start];
    if (state == POSITION_LOST)
        segments_lose(check, segment, "the log has lost some of its records");
    segment->indexed +=
        segment->chain.count > 0 && bsearch(&position, segment->chain.items, segment->chain.count,
                                            sizeof(position), compare_positions);
    return state != POSITION_PARITY;
}

static bool check_chain(struct check *check, const struct btree_entry *raw,
                        struct index_check *index)
{
    struct fsck_segment *segment = segments_at(check, segments_find(check, raw->key.key));
    if (!key_equal(raw->key.key, segment->range.last))
        return segment->lost;
    if (!key_equal(raw->key.key, index->key))
        index->count = 0;
    index->key = raw->key.key;

    uint64_t positions[INDEX_POSITIONS_MAX];
    uint32_t count;
    if (!index_decode(raw, positions, &count) || index->count % INDEX_POSITIONS_MAX != 0 ||
        raw->key.sub != index->count / INDEX_POSITIONS_MAX ||
        (index->count > 0 && positions[0] <= index->last))
        return false;
    index->count += count;
    index->last = positions[count - 1];
    bool sound = true;
    for (uint32_t i = 0; i < count; i++)
        sound &= check_position(check, segment, positions[i]);
    return sound;
}

static bool check_spill(const struct check *check, const struct btree_entry *raw,
                        struct index_check *index)
{
    const struct idmap_slot *slot = idmap_find(&index->spills, raw->key.sub);
    if (!slot)
        return check->log.lost > 0;
    const struct spilled_records *spill = slot->pointer;
    uint8_t value[BTREE_VALUE_BYTES_MAX];
    const struct btree_entry due = index_encode_spill(spill->position, &spill->stripe, value);
    idmap_remove(&index->spills, raw->key.sub);
    return key_equal(raw->key.key, due.key.key) && raw->length == due.length &&
           memcmp(raw->value, value, due.length) == 0;
}

static void visit(struct check *check, const struct btree_entry *raw, void *context)
{
    struct index_check *index = context;
    index->faults += !(raw->key.key.hi == INDEX_SPILLS ? check_spill(check, raw, index)
                                                       : check_chain(check, raw, index));
}

static void expect_spills(struct check *check, struct idmap *expected)
{
    struct spilled_records *spills = BUFFER_ITEMS(&check->log.spills, struct spilled_records);
    for (size_t i = 0; i < BUFFER_COUNT(&check->log.spills, struct spilled_records); i++) {
        if (spills[i].position >= check->super.log_indexed)
            break;
        struct idmap_slot *slot = idmap_ensure(expected, spills[i].stripe.blocks[0]);
        if (slot)
            slot->pointer = &spills[i];
        else
            fsck_ok(check, -ENOMEM);
    }
}

static uint64_t count_missing(const struct check *check)
{
    uint64_t missing = 0;
    for (size_t i = 0; i < segments_count(check); i++) {
        const struct fsck_segment *segment = segments_at(check, i);
        const size_t due = segments_chain_before(segment, check->super.log_indexed);
        missing += segment->lost ? 0 : excess_u64(due, segment->indexed);
    }
    return missing;
}

void fsck_check_index(struct check *check)
{
    struct index_check index = {.count = 0};
    expect_spills(check, &index.spills);
    const bool whole = walk_tree(check, &check->super.index,
                                 &(struct walker){"the log index", FSCK_INDEX, visit, &index});
    const uint64_t missing = count_missing(check) + index.spills.count;
    idmap_free(&index.spills);
    if (index.faults > 0)
        findings_add(check, FSCK_INDEX, "the log index has %" PRIu64 " wrong entries",
                     index.faults);
    if (whole && missing > 0)
        findings_add(check, FSCK_INDEX, "the log index lacks %" PRIu64 " positions", missing);

    const uint64_t known = whole ? check->super.log_indexed : check->super.log_start;
    if (memchr(check->log.states + (known - check->super.log_start), POSITION_LOST,
               (size_t)(check->log.end - known))) {
        for (size_t i = 0; i < segments_count(check); i++)
            segments_lose(check, segments_at(check, i),
                          "a lost part of the log may have been about it");
    }
}
