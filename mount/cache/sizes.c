#include "mount/cache/sizes.h"

#include "mount/cache/tree.h"

static bool holds(struct size_range range, uint64_t size)
{
    return size >= range.first && size < range.end;
}

static void widen(struct size_range *range, struct size_range more)
{
    if (range->end == 0)
        *range = more;
    else if (more.end != 0)
        *range =
            (struct size_range){min_u64(range->first, more.first), max_u64(range->end, more.end)};
}

static void retire_sent(struct sizes *sizes, const struct inval_queue *invals)
{
    for (size_t i = 0; i < ARRAY_COUNT(sizes->racing); i++) {
        if (inval_has_sent(invals, sizes->racing[i].ticket)) {
            widen(&sizes->past, sizes->racing[i].range);
            sizes->racing[i].range = (struct size_range){0};
        }
    }
}

void sizes_note_lost(struct sizes *sizes, const struct inval_queue *invals, struct size_range range)
{
    const uint64_t ticket = inval_ticket(invals);
    const size_t slot = ticket % ARRAY_COUNT(sizes->racing);
    retire_sent(sizes, invals);
    assert(sizes->racing[slot].range.end == 0 || sizes->racing[slot].ticket == ticket);
    sizes->racing[slot].ticket = ticket;
    widen(&sizes->racing[slot].range, range);
}

enum size_age sizes_age(struct sizes *sizes, const struct inval_queue *invals, uint64_t size)
{
    retire_sent(sizes, invals);
    if (holds(sizes->racing[0].range, size) || holds(sizes->racing[1].range, size))
        return SIZE_RACING;
    if (!holds(sizes->past, size))
        return SIZE_UNUSED;
    return sizes->still_races ? SIZE_RACING : SIZE_PAST;
}

bool sizes_are_racing(struct sizes *sizes, const struct inval_queue *invals)
{
    retire_sent(sizes, invals);
    return sizes->racing[0].range.end != 0 || sizes->racing[1].range.end != 0;
}

void sizes_note_refusal(struct sizes *sizes)
{
    sizes->still_races = false;
}

void sizes_confirm(struct sizes *sizes)
{
    sizes->still_races = false;
    if (!sizes->in_doubt)
        sizes->past = (struct size_range){0};
}

void sizes_hold(struct sizes *sizes, const struct inval_queue *invals, uint64_t before,
                uint64_t after)
{
    assert(before < after);
    sizes->held = sizes_shown(sizes, invals, before);
    sizes->held_for = after;
    sizes->hold_ticket = inval_ticket(invals);
}

void sizes_raise(struct sizes *sizes, uint64_t size)
{
    sizes->held = max_u64(sizes->held, size);
}

void sizes_release(struct sizes *sizes)
{
    sizes->hold_ticket = 0;
}

uint64_t sizes_shown(const struct sizes *sizes, const struct inval_queue *invals, uint64_t size)
{
    const bool held =
        sizes && size == sizes->held_for && !inval_has_sent(invals, sizes->hold_ticket);
    return held ? min_u64(sizes->held, size) : size;
}
