#include "ckpt/background.h"

#include "ckpt/budget.h"
#include "ckpt/describe.h"
#include "ckpt/restore.h"
#include "ckpt/table.h"
#include "ckpt/values.h"

#include <errno.h>

enum {
    PASS_CENSUS = TABLE_HEAT_MAX + 1,
    READS_IDLE = 32,
    READS_BUSY = 1, /* while calls are served, which the replays would delay */
    REST_FACTOR = 2,
    VISITS_PER_STEP = 256,
    FULL_PERCENT = 75,
};

#define BUSY_NS NS_PER_MS
#define COMMITTING_NS (20 * NS_PER_MS) /* a slow write of the log is not yet a pause */

void background_start(struct ckpt *ckpt, enum recovery_mode mode)
{
    ckpt->background = (struct background){
        .active = mode != RECOVERY_LAZY,
        .pass = PASS_CENSUS,
        .heats = 1,
        .last_tick = ckpt->store->tick,
        .last_seq = ckpt->wal->totals.seq,
    };
}

static void restore(struct ckpt *ckpt, struct segment *segment)
{
    /* A failure shows when somebody asks for the segment. */
    if (restore_segment(ckpt, segment, RESTORE_BACKGROUND) == 0 && !segment->damaged)
        values_load_segment(ckpt, segment, true);
}

/* A dirty segment was in use at the crash, and its chain tells of uses that the table may lack. */
static uint8_t heat_of(struct ckpt *ckpt, const struct table_entry *entry)
{
    const struct segment *segment = store_find(ckpt->store, entry->range.first);
    if (!segment || segment->chain.count == 0)
        return entry->heat;
    const uint64_t heat = max_u64(entry->heat, table_heat_of((uint32_t)segment->chain.count));
    return (uint8_t)min_u64(heat + 1, TABLE_HEAT_MAX);
}

/* Visits the segment at background->next, and gives its last key. */
static int visit_table(struct ckpt *ckpt, struct key *last)
{
    struct background *background = &ckpt->background;
    struct btree_entry raw;
    struct table_entry entry;
    int rc = btree_seek(&ckpt->table, (struct btree_key){background->next, 0}, &raw);
    if (rc < 0)
        return rc;
    if (!table_decode(&raw, ckpt->volume, &entry))
        return -EIO;
    *last = entry.range.last;
    const uint8_t heat = heat_of(ckpt, &entry);
    background->heats |= UINT32_C(1) << heat;
    /* The last pass takes any heat, since a checkpoint may have raised some meanwhile. */
    if (heat != background->pass && background->pass > 0)
        return 0;
    struct segment *segment;
    rc = describe_segment(ckpt, entry.range.first, &segment);
    if (rc == 0)
        restore(ckpt, segment);
    return rc == -E_WAIT ? rc : 0;
}

static void next_pass(struct background *background)
{
    background->next = KEY_MIN;
    do
        background->pass--;
    while (background->pass > 0 && background->pass <= TABLE_HEAT_MAX &&
           !(background->heats >> background->pass & 1));
    background->active = background->pass >= 0;
}

static uint64_t reads_allowed(struct ckpt *ckpt)
{
    struct background *background = &ckpt->background;
    if (background->last_tick != ckpt->store->tick) {
        background->last_tick = ckpt->store->tick;
        background->busy_ns = ckpt->volume->now_ns + BUSY_NS;
    }
    if (background->last_seq != ckpt->wal->totals.seq) {
        background->last_seq = ckpt->wal->totals.seq;
        background->committing_ns = ckpt->volume->now_ns + COMMITTING_NS;
    }
    if (ckpt->demand_restores > 0)
        return 0;
    const uint64_t affordable = ckpt->memory_limit / (16 * MIB) + 1;
    const uint64_t busy_ns = max_u64(background->busy_ns, background->committing_ns);
    return min_u64(affordable, ckpt->volume->now_ns < busy_ns ? READS_BUSY : READS_IDLE);
}

/* Beside commits it rests after each restore, in proportion to the time that this took. Returns
 * when the next may begin. */
static uint64_t rest(struct background *background, uint64_t now_ns)
{
    if (background->began_ns != 0 && background->restores == 0) {
        if (background->ended_ns == 0)
            background->ended_ns = now_ns;
        /* The clock stands still during a turn, so only the next shows what the replay took. */
        background->rested_ns = now_ns + 1 + REST_FACTOR * (now_ns - background->began_ns);
        if (now_ns == background->ended_ns)
            return min_u64(now_ns + 1, background->committing_ns);
        background->began_ns = background->ended_ns = 0;
    }
    return min_u64(background->rested_ns, background->committing_ns);
}

uint64_t background_step(struct ckpt *ckpt)
{
    struct background *background = &ckpt->background;
    if (ckpt_memory(ckpt) > ckpt->memory_limit / 100 * FULL_PERCENT)
        background->active = false;

    const uint64_t allowed = reads_allowed(ckpt);
    if (!ckpt->adoption.index_done && !ckpt->volume->failure)
        return UINT64_MAX;
    const uint64_t now_ns = ckpt->volume->now_ns;
    const uint64_t rested_ns = background->active ? rest(background, now_ns) : 0;
    if (now_ns < rested_ns)
        return rested_ns;
    for (uint32_t i = 0; background->active && background->restores < allowed; i++) {
        if (i == VISITS_PER_STEP)
            return now_ns;
        struct key last = KEY_MAX;
        const int rc = visit_table(ckpt, &last);
        if (background->restores > 0) {
            background->began_ns = now_ns;
            background->ended_ns = 0;
        }
        if (rc == -E_WAIT)
            break;
        if (rc < 0 || key_equal(last, KEY_MAX))
            next_pass(background);
        else
            background->next = key_after(last);
    }
    return UINT64_MAX;
}
