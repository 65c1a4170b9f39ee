#include "mount/cache/events.h"

bool event_has_side(const struct event *event, enum event_side side)
{
    assert(side < EVENT_SIDES);
    return event->kind == EVENT_MOVE ||
           event->kind == (side == EVENT_FROM ? EVENT_DELETE : EVENT_CREATE);
}

static bool is_first_in_excess(struct events *events, uint64_t node)
{
    return node != 0 && !idmap_find(&events->excess, node) && idmap_ensure(&events->excess, node);
}

static bool has_room(struct events *events, const uint64_t watched[EVENT_SIDES])
{
    if (BUFFER_COUNT(&events->list, struct event) < EVENTS_MAX)
        return true;
    const bool for_one = is_first_in_excess(events, watched[EVENT_FROM]);
    return is_first_in_excess(events, watched[EVENT_TO]) || for_one;
}

/* One event serves for all of a job's commits, since it is raised after the last. */
static bool is_repeated(const struct events *events, const struct event *event)
{
    const struct idmap_slot *slot =
        event->kind == EVENT_CHANGE ? idmap_find(&events->changed, event->ino) : NULL;
    return slot && (event->changes & ~slot->number) == 0;
}

static int add_name(struct events *events, struct event *event, enum event_side side,
                    struct place place)
{
    event->dirs[side] = place.dir;
    if (place.dir == 0)
        return 0;
    event->names_at[side] = events->names.size;
    const int rc = buffer_append(&events->names, place.name.bytes, place.name.length);
    return rc < 0 ? rc : buffer_append(&events->names, "", 1);
}

bool events_add(struct events *events, struct event event, const struct place places[EVENT_SIDES],
                const uint64_t watched[EVENT_SIDES])
{
    assert(event.ino != 0 && event.serial != 0);
    if (is_repeated(events, &event))
        return true;
    if (!has_room(events, watched))
        return false;
    for (enum event_side side = 0; side < EVENT_SIDES; side++) {
        if (event_has_side(&event, side) && add_name(events, &event, side, places[side]) < 0)
            return false;
    }
    if (buffer_append(&events->list, &event, sizeof(event)) < 0)
        return false;
    if (event.kind == EVENT_MOVE && S_ISDIR(event.mode) && event.dirs[EVENT_FROM] != 0)
        (void)numbers_append(&events->vacating, BUFFER_COUNT(&events->list, struct event) - 1);
    struct idmap_slot *slot =
        event.kind == EVENT_CHANGE ? idmap_ensure(&events->changed, event.ino) : NULL;
    if (slot)
        slot->number |= event.changes;
    return true;
}

void events_free(struct events *events)
{
    assert(atomic_load(&events->cue.thread) == 0);
    buffer_free(&events->list);
    buffer_free(&events->names);
    idmap_free(&events->changed);
    idmap_free(&events->excess);
    numbers_free(&events->vacating);
    events->failed = 0;
}

const char *events_name(const struct events *events, const struct event *event,
                        enum event_side side)
{
    assert(event_has_side(event, side));
    if (event->dirs[side] == 0)
        return EVENTS_ELSEWHERE_NAME;
    return (const char *)events->names.bytes + event->names_at[side];
}

enum event_side events_cued_side(const struct events *events, uint64_t dir, const char *name)
{
    const struct event *event = atomic_load(&events->cue.event);
    for (enum event_side side = 0; event && side < EVENT_SIDES; side++) {
        if (event_has_side(event, side) && event->dirs[side] == dir &&
            strcmp(events_name(events, event, side), name) == 0)
            return side;
    }
    return EVENT_SIDES;
}

uint64_t events_take_vacating(struct events *events, uint64_t dir, const char *name)
{
    struct numbers *vacating = &events->vacating;
    for (size_t i = 0; i < vacating->count; i++) {
        const struct event *event = &BUFFER_ITEMS(&events->list, struct event)[vacating->items[i]];
        if (event->dirs[EVENT_FROM] == dir &&
            strcmp(events_name(events, event, EVENT_FROM), name) == 0) {
            vacating->items[i] = vacating->items[--vacating->count];
            return event->ino;
        }
    }
    return 0;
}
