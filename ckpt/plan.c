#include "ckpt/plan.h"

#include "ckpt/budget.h"
#include "ckpt/restore.h"
#include "ckpt/table.h"

enum {
    TAIL_BLOCKS = 512,
    TAIL_FACTOR_MAX = 8,
    LOG_DUE_PERCENT = 70,
    LOG_URGENT_PERCENT = 85,
    LOG_SLACK_PERCENT = 5,
    CALM_SEGMENTS = 32,
    URGENT_SEGMENTS = 256,
    EARLY_SEGMENTS = 512,
    RIPE = CHAIN_BLOCKS_MAX,
    SPREAD = RIPE * 2 / 3, /* the part of their lives over which all segments can be written */
    HEAT_CALLS_MIN = 256,
    HEAT_VISITS = 64,
    HEAT_VISITS_OVERDUE = 1024,
};

#define COOLING_NS (60 * NS_PER_S)

/* Log blocks beyond the index at which a checkpoint is due. */
static uint64_t plan_tail_blocks(const struct ckpt *ckpt)
{
    return min_u64(TAIL_BLOCKS, ckpt->wal->blocks / 8);
}

uint64_t ckpt_want_all(struct ckpt *ckpt)
{
    wal_cut(ckpt->wal);
    ckpt->wanted_start = ckpt->wal->head;
    return ckpt->wanted_start;
}

void ckpt_want_log_room(struct ckpt *ckpt, uint64_t blocks)
{
    const struct wal *wal = ckpt->wal;
    ckpt->wanted_start = max_u64(ckpt->wanted_start, excess_u64(wal->head + blocks, wal->blocks));
}

bool ckpt_admits(const struct ckpt *ckpt)
{
    /* A tail that was full at the crash must not hold up the first commits. */
    const struct wal *wal = ckpt->wal;
    const uint64_t tail_max = plan_tail_blocks(ckpt) * TAIL_FACTOR_MAX;
    const uint64_t tail = wal->head - wal->indexed;
    if (tail > tail_max && (wal->head - ckpt->adoption.end > tail_max / 2 || tail > 4 * tail_max))
        return false;
    return ckpt->current.phase == CHECKPOINT_IDLE || ckpt_memory(ckpt) <= ckpt->memory_limit ||
           ckpt_excess_memory(ckpt) == 0;
}

bool ckpt_admits_leaving_room(struct ckpt *ckpt)
{
    const struct wal *wal = ckpt->wal;
    if (wal->head - wal->start <= wal->blocks / 4 * 3)
        return ckpt_admits(ckpt);
    ckpt_want_log_room(ckpt, wal->blocks / 3);
    return false;
}

static void choose(struct ckpt *ckpt, const struct segment *segment)
{
    /* Without memory for it, the segment waits for a later checkpoint. */
    (void)buffer_append(&ckpt->current.chosen, &segment->first, sizeof(segment->first));
}

static uint64_t log_blocks_kept(const struct wal *wal)
{
    return wal->blocks * (LOG_DUE_PERCENT - LOG_SLACK_PERCENT) / 100;
}

/* A checkpoint holds a copy of each segment that it writes. */
static uint64_t affordable(const struct ckpt *ckpt, uint64_t segments)
{
    return min_u64(segments, ckpt->memory_limit / 16 / SEGMENT_WEIGHT_MAX + 1);
}

/* The position that the log's start should reach. */
static uint64_t log_goal(struct ckpt *ckpt)
{
    const struct wal *wal = ckpt->wal;
    if (!ckpt->adoption.index_done)
        return 0;
    if (wal->head == ckpt->adoption.end) /* an idle mount leaves the log as it found it */
        return ckpt->wanted_start;
    /* Spilled records are log too, though they do not move its head. */
    if ((ckpt_spare_blocks(ckpt) < ckpt->reserve / 2 || ckpt->spilled_blocks > wal->blocks) &&
        ckpt->wanted_start <= wal->start)
        ckpt_want_all(ckpt);
    if (wal->head - wal->start <= wal->blocks * LOG_DUE_PERCENT / 100)
        return ckpt->wanted_start;
    return max_u64(ckpt->wanted_start, wal->head - log_blocks_kept(wal));
}

static void choose_oldest(struct ckpt *ckpt, uint64_t goal)
{
    const struct wal *wal = ckpt->wal;
    const bool urgent = ckpt->wanted_start > wal->start ||
                        wal->head - wal->start > wal->blocks * LOG_URGENT_PERCENT / 100;
    uint64_t left = affordable(ckpt, urgent ? URGENT_SEGMENTS : CALM_SEGMENTS);
    struct segment *segment = store_next_dirty(ckpt->store, NULL);
    for (; segment && segment->chain.items[0] < goal && left > 0; left--) {
        choose(ckpt, segment);
        (void)restore_segment(ckpt, segment, RESTORE_CHECKPOINT); /* all at once, not in turn */
        segment = store_next_dirty(ckpt->store, segment);
    }
}

/* How near a dirty segment is to being due, by its chain's length or its age: from 0 to RIPE. One
 * that would have to be restored first is never taken early. */
static uint32_t ripeness(const struct wal *wal, const struct segment *segment)
{
    if (segment->state != SEGMENT_RESIDENT)
        return 0;
    const uint64_t age = (wal->head - segment->chain.items[0]) * RIPE / log_blocks_kept(wal);
    return (uint32_t)min_u64(max_u64(age, segment->chain.count), RIPE);
}

/* How many of the ripest must be written now, if the others are to be in time at an even pace. One
 * calm checkpoint's worth can always wait. */
static uint64_t count_early(const uint64_t counts[RIPE + 1], uint64_t dirty)
{
    uint64_t early = 0;
    uint64_t riper = 0;
    for (uint32_t left = 0; left < SPREAD; left++) {
        riper += counts[RIPE - left];
        early = max_u64(early, excess_u64(riper, CALM_SEGMENTS + dirty * left / SPREAD));
    }
    return early;
}

static void choose_early(struct ckpt *ckpt)
{
    const struct store *store = ckpt->store;
    uint64_t counts[RIPE + 1] = {0};
    for (struct segment *segment = NULL; (segment = store_next_dirty(store, segment));)
        counts[ripeness(ckpt->wal, segment)]++;
    uint64_t left =
        min_u64(count_early(counts, store->dirty_count), affordable(ckpt, EARLY_SEGMENTS));
    /* From here on, `counts` has how many of each ripeness to take. */
    for (uint64_t i = RIPE + 1, spare = left; i-- > 0; spare -= counts[i])
        counts[i] = min_u64(counts[i], spare);
    for (struct segment *segment = NULL;
         left > 0 && (segment = store_next_dirty(store, segment));) {
        uint64_t *count = &counts[ripeness(ckpt->wal, segment)];
        if (*count == 0)
            continue;
        --*count;
        left--;
        choose(ckpt, segment);
    }
}

/* Eviction has taken what it can, so the least recently used are dirty. */
static void choose_coldest(struct ckpt *ckpt)
{
    uint64_t left = affordable(ckpt, URGENT_SEGMENTS);
    const struct segment *segment;
    TAILQ_FOREACH(segment, &ckpt->store->by_use, by_use) {
        if (segment->chain.count > 0 || segment->listed)
            choose(ckpt, segment);
        if (--left == 0)
            break;
    }
}

/* Heat reaches the table with each image. This brings that of segments which are only read, and
 * returns whether it found any. */
static bool save_some_heat(struct ckpt *ckpt, uint32_t visits)
{
    bool found = false;
    struct keymap_node *node = keymap_seek(&ckpt->store->segments, ckpt->heat_hand);
    for (uint32_t i = 0; node && i < visits; i++, node = keymap_next(node)) {
        struct segment *segment = segment_of(node);
        if (segment->state != SEGMENT_RESIDENT || segment->damaged)
            continue;
        if (ckpt->volume->now_ns - segment->cooled_ns >= COOLING_NS) {
            segment->heat /= 2;
            segment->cooled_ns = ckpt->volume->now_ns;
        }
        if (table_heat_of(segment->heat) != segment->saved_heat) {
            found = segment->table_stale = true;
            store_list_changed(ckpt->store, segment);
        }
    }
    ckpt->heat_hand = node ? node->key : KEY_MIN;
    if (!node) {
        ckpt->heat_saved_ns = ckpt->volume->now_ns;
        ckpt->heat_saved_tick = ckpt->store->tick;
    }
    return found;
}

bool plan_checkpoint(struct ckpt *ckpt)
{
    const struct wal *wal = ckpt->wal;
    /* A rollback span goes only when the log's start passes it, which could take days. */
    if (ckpt->super.rollbacks.count > ROLLBACKS_MAX / 2 && ckpt->wanted_start <= wal->start)
        ckpt_want_all(ckpt);
    const uint64_t goal = log_goal(ckpt);
    ckpt->current.chosen.size = 0;
    /* A store that is mostly read has too few checkpoints to carry its heat. An idle one
     * writes nothing. */
    if (ckpt->volume->now_ns - ckpt->heat_saved_ns >= COOLING_NS &&
        ckpt->store->tick - ckpt->heat_saved_tick >= HEAT_CALLS_MIN)
        ckpt->checkpoint_wanted |= save_some_heat(ckpt, HEAT_VISITS_OVERDUE);
    if (ckpt_excess_memory(ckpt) > 0)
        choose_coldest(ckpt);
    const bool is_tail_due = wal->head - wal->indexed >= plan_tail_blocks(ckpt);
    if (!ckpt->checkpoint_wanted && ckpt->current.chosen.size == 0 && goal <= wal->start &&
        !is_tail_due)
        return false;

    ckpt->checkpoint_wanted = false;
    const struct segment *segment;
    TAILQ_FOREACH(segment, &ckpt->store->changed, by_change) {
        if (segment_is_hot(segment))
            choose(ckpt, segment);
    }
    choose_oldest(ckpt, goal);
    /* Only the log's growth sets that pace, and a restart's first commits have restores to do. */
    if (is_tail_due && ckpt->adoption.index_done && wal->indexed >= ckpt->adoption.end)
        choose_early(ckpt);
    (void)save_some_heat(ckpt, HEAT_VISITS);
    return true;
}
