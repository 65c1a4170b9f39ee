#include "fs/changes.h"

#include "fs/access.h"
#include "fs/stream.h"

#include <errno.h>
#include <stdlib.h>

static int observe_inode(const struct fs_observer *observer, const struct txn_change *change)
{
    struct inode before;
    struct inode after;
    return observer->inode(observer->context,
                           change->before && inode_decode(change->before, &before) ? &before : NULL,
                           change->after && inode_decode(change->after, &after) ? &after : NULL);
}

static int observe_names(const struct fs_observer *observer, const struct txn_change *change)
{
    const uint64_t dir = key_object(change->key);
    struct dir_entry entry;
    int rc = 0;
    for (struct decoder in = dir_decoder(change->before); rc == 0 && dir_next(&in, &entry);) {
        const uint64_t after = dir_entry_in(change->after, entry.name).ino;
        if (after != entry.ino)
            rc = observer->name(observer->context, (struct place){dir, entry.name}, entry.ino,
                                after);
    }
    for (struct decoder in = dir_decoder(change->after); rc == 0 && dir_next(&in, &entry);) {
        if (dir_entry_in(change->before, entry.name).ino == 0)
            rc = observer->name(observer->context, (struct place){dir, entry.name}, 0, entry.ino);
    }
    return rc;
}

int changes_observe(void *context, const struct txn_change *change)
{
    const struct fs_observer *observer = context;
    const enum key_kind kind = key_kind(change->key);
    if (kind == KEY_INODE && observer->inode)
        return observe_inode(observer, change);
    if (kind == KEY_XATTR && observer->xattrs)
        return observer->xattrs(observer->context, key_object(change->key));
    if (kind == KEY_NAME && observer->name)
        return observe_names(observer, change);
    if (kind == KEY_DATA && observer->block)
        return observer->block(observer->context, key_object(change->key),
                               stream_block_of(change->key), change);
    return 0;
}

struct listing {
    const struct trail *trail; /* NULL: it only counts */
    uint64_t modified_files;
    uint64_t directory_ino; /* the last that was met */
    struct buffer entries;
    struct numbers starts;
    uint64_t told_ino; /* needs no M: it has one, or is new or gone */
};

static int add_entry(struct listing *listing, char letter, uint64_t ino, struct name name)
{
    int rc = numbers_append(&listing->starts, listing->entries.size);
    if (rc == 0)
        rc = buffer_append(&listing->entries, &letter, 1);
    return rc < 0 ? rc : trail_path(listing->trail, ino, name, &listing->entries);
}

static int list_modified(void *context, uint64_t ino)
{
    struct listing *listing = context;
    if (listing->told_ino == ino)
        return 0;
    listing->told_ino = ino;
    listing->modified_files += ino != listing->directory_ino;
    return listing->trail ? add_entry(listing, 'M', ino, name_of("")) : 0;
}

static int list_block(void *context, uint64_t ino, uint64_t block, const struct txn_change *change)
{
    (void)block;
    (void)change;
    return list_modified(context, ino);
}

static int list_inode(void *context, const struct inode *before, const struct inode *after)
{
    struct listing *listing = context;
    if (!before || !after || after->links == 0) {
        listing->told_ino = after ? after->ino : 0;
        return 0;
    }
    if (S_ISDIR(after->mode))
        listing->directory_ino = after->ino;
    const bool content = !S_ISDIR(after->mode) && (before->size != after->size ||
                                                   !inode_same_time(before->mtime, after->mtime));
    return content || before->mode != after->mode || before->uid != after->uid ||
                   before->gid != after->gid || before->flags != after->flags
               ? list_modified(listing, after->ino)
               : 0;
}

static int list_name(void *context, struct place place, uint64_t before, uint64_t after)
{
    if (before != 0 && after != 0)
        return add_entry(context, 'M', place.dir, place.name);
    return add_entry(context, after != 0 ? 'A' : 'D', place.dir, place.name);
}

/* Of the entries for one path, a deletion comes before what takes its place. */
static int compare_entries(const void *left, const void *right, void *context)
{
    const char *a = (const char *)context + *(const uint64_t *)left;
    const char *b = (const char *)context + *(const uint64_t *)right;
    static const char letters[] = "DAM";
    const int order = strcmp(a + 1, b + 1);
    return order != 0 ? order : (int)(strchr(letters, *a) - strchr(letters, *b));
}

int changes_list(struct txn *txn, const struct trail *trail, struct buffer *out)
{
    struct listing listing = {.trail = trail};
    struct fs_observer observer = {list_inode, list_modified, list_name, list_block, &listing};
    int rc = txn_each_change(txn, TXN_SINCE_BEGIN, changes_observe, &observer);
    if (rc == 0 && listing.starts.count > 0)
        qsort_r(listing.starts.items, listing.starts.count, sizeof(uint64_t), compare_entries,
                listing.entries.bytes);

    const char *previous = NULL;
    for (size_t i = 0; rc == 0 && i < listing.starts.count; i++) {
        const char *entry = (const char *)listing.entries.bytes + listing.starts.items[i];
        if (!previous || *entry != 'M' || strcmp(previous + 1, entry + 1) != 0)
            rc = buffer_append(out, entry, strlen(entry) + 1);
        previous = entry;
    }
    buffer_free(&listing.entries);
    numbers_free(&listing.starts);
    return rc;
}

int changes_count_modified(struct txn *txn, uint64_t *count)
{
    struct listing listing = {0};
    struct fs_observer observer = {list_inode, list_modified, NULL, list_block, &listing};
    const int rc = txn_each_change(txn, TXN_SINCE_BEGIN, changes_observe, &observer);
    *count = listing.modified_files;
    return rc;
}

int changes_conflict(const struct txn *txn, const struct trail *trail, struct buffer *out)
{
    const struct key key = txn_conflict(txn);
    struct dir_entry entry = {.name = name_of("")};
    if (key_kind(key) == KEY_NAME) {
        /* The key has only the name's hash; one of the two versions has the name. */
        const struct item *item = txn_glance_at_replaced(txn, key);
        struct decoder in = dir_decoder(item ? item : txn_glance_at_latest(txn, key));
        if (!dir_next(&in, &entry))
            entry.name = name_of("");
    }
    return trail_path(trail, key_object(key), entry.name, out);
}

static bool may_list(const struct fs_call *call, uint64_t ino)
{
    const struct item *item = txn_glance_at_latest(call->txn, inode_key(ino));
    struct inode dir;
    return item && inode_decode(item, &dir) && !access_needs_acl(call, &dir) &&
           access_check(call, &dir, ACCESS_READ) == 0;
}

int changes_conflict_for(const struct fs_call *call, struct buffer *out)
{
    const struct key key = txn_conflict(call->txn);
    if (key_kind(key) == KEY_NAME && !may_list(call, key_object(key)))
        return trail_path(call->trail, key_object(key), name_of(""), out);
    return changes_conflict(call->txn, call->trail, out);
}
