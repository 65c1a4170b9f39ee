#include "mount/cache/digest.h"

#include "mount/cache/coherence.h"

/* What the commit has done to an inode. */
struct inode_news {
    uint64_t ino;
    uint64_t size;
    uint32_t mode;
    uint32_t changes; /* enum event_change */
    size_t lost;      /* 1 + the index of the first name that it has lost, or 0 */
    size_t gained;
    bool is_new;
    bool is_gone;
    bool is_touched; /* it has a new ctime */
    bool is_relinked;
    bool move_is_told;
};

struct name_news {
    uint64_t dir;
    uint64_t before;
    uint64_t after;
    size_t text_at;
    size_t length;
};

static const struct place ELSEWHERE = {0};

/* ---- Gathering ---- */

static struct inode_news *find(const struct digest *digest, uint64_t ino)
{
    const struct idmap_slot *slot = ino != 0 ? idmap_find(&digest->indexes, ino) : NULL;
    return slot ? &BUFFER_ITEMS(&digest->inodes, struct inode_news)[slot->number - 1] : NULL;
}

/* NULL for ino 0, or if memory ran out. */
static struct inode_news *ensure(struct digest *digest, uint64_t ino)
{
    if (ino == 0 || find(digest, ino))
        return find(digest, ino);
    const struct inode_news news = {.ino = ino, .mode = S_IFREG};
    struct idmap_slot *slot = buffer_append(&digest->inodes, &news, sizeof(news)) == 0
                                  ? idmap_ensure(&digest->indexes, ino)
                                  : NULL;
    if (slot)
        slot->number = BUFFER_COUNT(&digest->inodes, struct inode_news);
    digest->is_incomplete |= !slot;
    return find(digest, ino);
}

/* As in the kernel, setting both times is a change of attributes, and the mtime alone one of
 * content. A directory's mtime moves with its names, which have events of their own. */
static uint32_t changes_between(const struct inode *before, const struct inode *after)
{
    const bool has_atime = !inode_same_time(before->atime, after->atime) &&
                           !inode_same_time(before->ctime, after->ctime); /* not by a read */
    const bool has_mtime = !inode_same_time(before->mtime, after->mtime);
    uint32_t changes = 0;
    if (has_atime || before->mode != after->mode || before->uid != after->uid ||
        before->gid != after->gid)
        changes |= EVENT_ATTRIB;
    if (!S_ISREG(after->mode))
        return changes;
    if (before->size != after->size || before->generation != after->generation ||
        (has_mtime && !has_atime))
        changes |= EVENT_MODIFY | EVENT_CLOSE_WRITE;
    return changes | (has_mtime ? EVENT_CLOSE_WRITE : 0);
}

void digest_inode(struct digest *digest, const struct inode *before, const struct inode *after)
{
    const bool was_named = before && before->links > 0;
    const bool is_named = after && after->links > 0;
    const struct inode *latest = after ? after : before;
    struct inode_news *news =
        digest->cache && (was_named || is_named) ? ensure(digest, latest->ino) : NULL;
    if (!news)
        return;
    news->mode = latest->mode;
    news->size = latest->size;
    news->is_new = !was_named;
    news->is_gone = !is_named;
    if (!was_named || !is_named)
        return;
    news->is_touched = !inode_same_time(before->ctime, after->ctime);
    news->is_relinked = !S_ISDIR(after->mode) && before->links != after->links;
    news->changes = changes_between(before, after);
}

/* The reaper's changes, which no program sees, leave the ctime alone. */
static void note_change(const struct digest *digest, uint64_t ino, uint32_t changes)
{
    struct inode_news *news = find(digest, ino);
    if (news && news->is_touched)
        news->changes |= changes;
}

void digest_xattrs(struct digest *digest, uint64_t ino)
{
    note_change(digest, ino, EVENT_ATTRIB);
}

void digest_block(struct digest *digest, uint64_t ino)
{
    note_change(digest, ino, EVENT_MODIFY | EVENT_CLOSE_WRITE);
}

void digest_name(struct digest *digest, struct place place, uint64_t before, uint64_t after)
{
    if (!digest->cache || !nodes_knows(&digest->cache->nodes, place.dir))
        return;
    const struct name_news name = {place.dir, before, after, digest->text.size, place.name.length};
    if (buffer_append(&digest->text, place.name.bytes, place.name.length) < 0 ||
        buffer_append(&digest->names, &name, sizeof(name)) < 0) {
        digest->is_incomplete = true;
        return;
    }
    const size_t number = BUFFER_COUNT(&digest->names, struct name_news);
    struct inode_news *loser = ensure(digest, before);
    if (loser && loser->lost == 0)
        loser->lost = number;
    struct inode_news *gainer = ensure(digest, after);
    if (gainer && gainer->gained == 0)
        gainer->gained = number;
    (void)trail_note(places_hints(&digest->cache->places), after, place.dir, place.name);
}

/* ---- Telling ---- */

/* NULL for 0. */
static const struct name_news *name_numbered(const struct digest *digest, size_t number)
{
    return number != 0 ? &BUFFER_ITEMS(&digest->names, struct name_news)[number - 1] : NULL;
}

static struct place place_of(const struct digest *digest, const struct name_news *name)
{
    if (!name)
        return ELSEWHERE;
    return (struct place){name->dir,
                          {(const char *)digest->text.bytes + name->text_at, name->length}};
}

/* One of its two names may be in a directory that the kernel does not know. */
static bool has_moved(const struct inode_news *news)
{
    return news && !news->is_new && !news->is_gone &&
           (news->is_relinked ? news->lost && news->gained : news->lost || news->gained);
}

static void tell(const struct digest *digest, const struct inode_news *news, struct event event,
                 const struct place places[EVENT_SIDES], const uint64_t watched[EVENT_SIDES])
{
    struct cache *cache = digest->cache;
    event.ino = news->ino;
    event.mode = news->mode;
    event.size = news->size;
    event.serial = ++cache->last_event;
    if (inval_reserve(&cache->invals) < 0 ||
        !events_add(&cache->invals.next->events, event, places, watched))
        coherence_drop_events(cache, 1);
}

static void tell_name(const struct digest *digest, const struct inode_news *news,
                      enum event_kind kind, struct place from, struct place to)
{
    struct event event = {.kind = kind};
    if (news->is_new && S_ISREG(news->mode))
        event.changes = EVENT_CLOSE_WRITE | (news->size > 0 ? EVENT_MODIFY : 0);
    tell(digest, news, event, (struct place[]){from, to}, (uint64_t[]){from.dir, to.dir});
}

static bool is_moved_from(const struct digest *digest, const struct name_news *name)
{
    const struct inode_news *news = find(digest, name->before);
    return has_moved(news) && name_numbered(digest, news->lost) == name;
}

static bool is_moved_to(const struct digest *digest, const struct name_news *name)
{
    const struct inode_news *news = find(digest, name->after);
    return has_moved(news) && name_numbered(digest, news->gained) == name;
}

/* Such a name was never absent, so it is told as a rename over it. */
static bool is_replaced(const struct digest *digest, const struct name_news *name)
{
    const struct inode_news *old = find(digest, name->before);
    const struct inode_news *new = find(digest, name->after);
    if (!old || !new || is_moved_from(digest, name))
        return false;
    return is_moved_to(digest, name) ? S_ISDIR(old->mode) == S_ISDIR(new->mode)
                                     : !S_ISDIR(old->mode) && !S_ISDIR(new->mode);
}

/* Backwards, since a directory is usually younger than its parent. */
static void tell_removals(const struct digest *digest)
{
    for (size_t number = BUFFER_COUNT(&digest->names, struct name_news); number > 0; number--) {
        const struct name_news *name = name_numbered(digest, number);
        if (name->before != 0 && !is_moved_from(digest, name) && !is_replaced(digest, name))
            tell_name(digest, find(digest, name->before), EVENT_DELETE, place_of(digest, name),
                      ELSEWHERE);
    }
}

/* Tells its move, then that of the inode which took its name, and so on. */
static void tell_chain(const struct digest *digest, struct inode_news *news)
{
    while (news && has_moved(news) && !news->move_is_told) {
        const struct name_news *from = name_numbered(digest, news->lost);
        news->move_is_told = true;
        tell_name(digest, news, EVENT_MOVE, place_of(digest, from),
                  place_of(digest, name_numbered(digest, news->gained)));
        news = from && is_moved_to(digest, from) ? find(digest, from->after) : NULL;
    }
}

/* A name is vacated before it is taken, as when logs rotate. What is left then are exchanges. */
static void tell_moves(const struct digest *digest)
{
    struct inode_news *inodes = BUFFER_ITEMS(&digest->inodes, struct inode_news);
    const size_t count = BUFFER_COUNT(&digest->inodes, struct inode_news);
    for (size_t i = 0; i < count; i++) {
        const struct name_news *to = name_numbered(digest, inodes[i].gained);
        if (!to || !is_moved_from(digest, to))
            tell_chain(digest, &inodes[i]);
    }
    for (size_t i = 0; i < count; i++)
        tell_chain(digest, &inodes[i]);
}

static void tell_new_names(const struct digest *digest)
{
    for (size_t number = 1; number <= BUFFER_COUNT(&digest->names, struct name_news); number++) {
        const struct name_news *name = name_numbered(digest, number);
        if (name->after != 0 && !is_moved_to(digest, name))
            tell_name(digest, find(digest, name->after),
                      is_replaced(digest, name) ? EVENT_MOVE : EVENT_CREATE, ELSEWHERE,
                      place_of(digest, name));
    }
}

/* Whether the kernel may know its directory. Gives that if it is sure to, and else 0. */
static bool may_have_known_parent(const struct digest *digest, uint64_t ino, uint64_t *dir)
{
    struct cache *cache = digest->cache;
    struct trail *hints = places_hints(&cache->places);
    struct name name;
    const bool is_sure = digest->trail && trail_find(digest->trail, ino, dir, &name);
    if (is_sure && digest->trail != hints)
        (void)trail_note(hints, ino, *dir, name);
    *dir = places_guess(&cache->places, ino);
    if (*dir != 0 && nodes_knows(&cache->nodes, *dir))
        return true;
    *dir = 0;
    return !is_sure && places_want(&cache->places, &cache->nodes, ino);
}

/* Of a file with several names, the directory through which it was changed is told. A replicated
 * commit does not say which that was, so it is one that the kernel knows. */
static void tell_changes(const struct digest *digest, const struct inode_news *news)
{
    const uint64_t node = nodes_knows(&digest->cache->nodes, news->ino) ? news->ino : 0;
    uint64_t dir = 0;
    uint32_t own = news->changes;
    if (own != 0 && (may_have_known_parent(digest, news->ino, &dir) || S_ISDIR(news->mode))) {
        tell(digest, news, (struct event){.kind = EVENT_CHANGE, .changes = own}, NULL,
             (uint64_t[]){node, dir});
        own = 0;
    }
    if (news->is_relinked || (news->is_gone && !S_ISDIR(news->mode)))
        own |= EVENT_ATTRIB;
    own |= (has_moved(news) ? EVENT_MOVE_SELF : 0) | (news->is_gone ? EVENT_DELETE_SELF : 0);
    if (own != 0 && node != 0)
        tell(digest, news, (struct event){.kind = EVENT_SELF, .changes = own}, NULL,
             (uint64_t[]){node, 0});
}

void digest_finish(struct digest *digest, bool committed)
{
    if (!digest->cache)
        return;
    const size_t count = BUFFER_COUNT(&digest->inodes, struct inode_news);
    if (committed && digest->is_incomplete) {
        coherence_drop_events(digest->cache, max_u64(count, 1));
    } else if (committed) {
        tell_removals(digest);
        tell_moves(digest);
        tell_new_names(digest);
        for (size_t i = 0; i < count; i++)
            tell_changes(digest, &BUFFER_ITEMS(&digest->inodes, struct inode_news)[i]);
    }
    idmap_free(&digest->indexes);
    buffer_free(&digest->inodes);
    buffer_free(&digest->names);
    buffer_free(&digest->text);
    *digest = (struct digest){0};
}
