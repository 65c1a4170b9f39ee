#include "mount/cache/places.h"

#include "txn/engine.h"

#include <errno.h>

enum {
    HINTS_MAX = 65536,
    NAMES_PER_TURN = 4096, /* so that a search holds up no other request */
};

void places_free(struct places *places)
{
    trail_free(&places->hints);
    idmap_free(&places->wanted);
    numbers_free(&places->dirs);
}

struct trail *places_hints(struct places *places)
{
    if (places->dirs.count == 0 && places->hints.steps.count + places->wanted.count > HINTS_MAX)
        places_free(places);
    return &places->hints;
}

uint64_t places_guess(const struct places *places, uint64_t ino)
{
    uint64_t dir = 0;
    struct name name;
    return trail_find(&places->hints, ino, &dir, &name) ? dir : 0;
}

bool places_want(struct places *places, const struct nodes *nodes, uint64_t ino)
{
    if (places->wanted.count > (size_t)2 * HINTS_MAX) /* during a long search */
        return true;
    const struct idmap_slot *slot = idmap_ensure(&places->wanted, ino);
    return !slot || slot->number != nodes->directories_met || places->dirs.count > 0;
}

static int check_hint(const struct places *places, const struct fs_call *call, uint64_t ino,
                      struct place *place)
{
    struct dir_entry entry;
    if (!trail_find(&places->hints, ino, &place->dir, &place->name))
        return -ENODATA;
    const int rc = dir_find(call, place->dir, place->name, &entry);
    return rc == 0 && entry.ino != ino ? -ENODATA : rc;
}

static int begin_search(struct places *places, const struct nodes *nodes, const struct inode *inode)
{
    places->dirs.count = places->offset = 0;
    const bool may_be_found = places_want(places, nodes, inode->ino);
    if (S_ISDIR(inode->mode))
        return numbers_append(&places->dirs, inode->place);
    if (!may_be_found)
        return -ENODATA;
    const int rc = nodes_list_directories(nodes, &places->dirs);
    for (struct idmap_slot *slot = NULL; rc == 0 && (slot = idmap_next(&places->wanted, slot));)
        slot->number = nodes->directories_met;
    return rc;
}

struct search {
    struct places *places;
    uint64_t dir;
    uint32_t names_left;
};

static bool consider(void *context, const struct dir_entry *entry, uint64_t next)
{
    struct search *search = context;
    struct places *places = search->places;
    places->offset = next;
    if (idmap_find(&places->wanted, entry->ino)) {
        (void)trail_note(&places->hints, entry->ino, search->dir, entry->name);
        idmap_remove(&places->wanted, entry->ino);
    }
    return --search->names_left > 0;
}

/* A directory that is gone or damaged is passed over. */
static int continue_search(struct places *places, const struct fs_call *call)
{
    struct search search = {.places = places, .names_left = NAMES_PER_TURN};
    for (; places->dirs.count > 0; places->dirs.count--, places->offset = 0) {
        struct inode dir;
        search.dir = places->dirs.items[places->dirs.count - 1];
        int rc = inode_load(call, search.dir, &dir);
        if (rc == 0)
            rc = fs_list(call, &dir, max_u64(places->offset, DIR_FIRST_HASH), consider, &search);
        if (rc == -E_WAIT)
            return rc;
        if (search.names_left == 0 || --search.names_left == 0)
            return wait_yield(engine_waits(txn_engine(call->txn)));
    }
    return 0;
}

/* Finds it by its hint, or else begins a search. */
static int look(struct places *places, const struct nodes *nodes, const struct fs_call *call,
                uint64_t ino, struct place *place)
{
    struct inode inode;
    int rc = inode_load(call, ino, &inode);
    if (rc == -E_NO_INODE || (rc == 0 && inode.links == 0))
        return -ENOENT;
    if (rc == 0)
        rc = check_hint(places, call, ino, place);
    if (rc != -ENODATA)
        return rc;
    rc = begin_search(places, nodes, &inode);
    if (rc < 0)
        places->dirs.count = 0;
    return rc;
}

int places_find(struct places *places, const struct nodes *nodes, const struct fs_call *call,
                uint64_t ino, bool *searching, struct place *place)
{
    assert(ino != 0 && !call->trail);
    if (!*searching) {
        places->dirs.count = 0;
        const int rc = look(places, nodes, call, ino, place);
        *searching = places->dirs.count > 0;
        if (!*searching)
            return rc;
    }
    const int rc = continue_search(places, call);
    return rc < 0 ? rc : check_hint(places, call, ino, place);
}
