#include "fs/trail.h"

#include <errno.h>
#include <stdlib.h>

struct step {
    struct step *first; /* NULL: this one */
    uint64_t dir;
    uint8_t length;
    char name[];
};

static const struct step *step_to(const struct trail *trail, uint64_t ino)
{
    const struct idmap_slot *slot = idmap_find(&trail->steps, ino);
    return slot ? slot->pointer : NULL;
}

static const struct step *first_step_to(const struct trail *trail, uint64_t ino)
{
    const struct step *step = step_to(trail, ino);
    return step && step->first ? step->first : step;
}

int trail_note(struct trail *trail, uint64_t ino, uint64_t dir, struct name name)
{
    const struct step *known = trail ? step_to(trail, ino) : NULL;
    if (!trail || ino == 0 ||
        (known && known->dir == dir && name_equal(name, (struct name){known->name, known->length})))
        return 0;
    struct step *step = malloc(sizeof(*step) + name.length);
    struct idmap_slot *slot = step ? idmap_ensure(&trail->steps, ino) : NULL;
    if (!slot) {
        free(step);
        return -ENOMEM;
    }
    step->dir = dir;
    step->length = (uint8_t)name.length;
    memcpy(step->name, name.bytes, name.length);
    struct step *last = slot->pointer;
    step->first = last && last->first ? last->first : last;
    if (step->first != last)
        free(last);
    slot->pointer = step;
    return 0;
}

bool trail_find(const struct trail *trail, uint64_t ino, uint64_t *dir, struct name *name)
{
    const struct step *step = step_to(trail, ino);
    if (!step)
        return false;
    *dir = step->dir;
    *name = (struct name){step->name, step->length};
    return true;
}

static int note_step(struct trail *trail, uint64_t ino, const struct step *step)
{
    return trail_note(trail, ino, step->dir, (struct name){step->name, step->length});
}

int trail_adopt(struct trail *trail, const struct trail *child, bool renames)
{
    int rc = 0;
    for (const struct idmap_slot *slot = NULL;
         trail && rc == 0 && (slot = idmap_next(&child->steps, slot));) {
        const struct step *last = slot->pointer;
        if (!step_to(trail, slot->id))
            rc = note_step(trail, slot->id, last->first ? last->first : last);
        if (rc == 0 && renames && last->first)
            rc = note_step(trail, slot->id, last);
    }
    return rc;
}

void trail_free(struct trail *trail)
{
    for (struct idmap_slot *slot = NULL; (slot = idmap_next(&trail->steps, slot));) {
        struct step *step = slot->pointer;
        free(step->first);
        free(step);
    }
    idmap_free(&trail->steps);
}

static int follow(const struct trail *trail,
                  const struct step *(*find)(const struct trail *trail, uint64_t ino), uint64_t ino,
                  struct name name, struct buffer *out)
{
    /* A rename that was undone can leave a cycle, which the count of steps cuts short. */
    size_t depth = 0;
    size_t size = name.length > 0 ? name.length + 1 : 0;
    for (const struct step *step = find(trail, ino); step && depth < trail->steps.count;
         step = find(trail, step->dir), depth++)
        size += (size_t)step->length + 1;
    if (size == 0)
        return buffer_append(out, ".", 2);
    if (buffer_reserve(out, size) < 0)
        return -ENOMEM;

    out->size += size;
    uint8_t *at = out->bytes + out->size;
    for (uint8_t after = '\0'; name.length > 0 || depth > 0; after = '/', name.length = 0) {
        if (name.length == 0) {
            const struct step *step = find(trail, ino);
            name = (struct name){step->name, step->length};
            ino = step->dir;
            depth--;
        }
        *--at = after;
        at -= name.length;
        memcpy(at, name.bytes, name.length);
    }
    return 0;
}

int trail_path(const struct trail *trail, uint64_t ino, struct name name, struct buffer *out)
{
    return follow(trail, step_to, ino, name, out);
}

int trail_first_path(const struct trail *trail, uint64_t ino, struct buffer *out)
{
    return follow(trail, first_step_to, ino, name_of(""), out);
}
