#include "mount/upcall/in_use.h"

#include "fs/stream.h"
#include "mount/upcall/moves.h"

#include <elf.h>
#include <errno.h>
#include <stdlib.h>

/* The file's nodes outside the view, which may be NULL: in its ancestors, and in the real tree. */
static size_t nodes_outside(const struct server *server, const struct view *view, uint64_t ino,
                            struct hold_claim claims[TXN_DEPTH_MAX])
{
    size_t count = 0;
    do {
        struct view *parent = view ? view->parent : NULL;
        const uint64_t node =
            nodes_find(&server->cache.nodes, &(struct target){.tree = tree_of(parent), .ino = ino});
        if (node != 0)
            claims[count++] = (struct hold_claim){.node = node};
        view = parent;
    } while (view);
    return count;
}

/* Whether the transaction changes the content of a committed file that the kernel could execute.
 * A script is not among those: its interpreter only reads it. */
static int changes_program(struct txn *txn, uint64_t ino, bool *changes)
{
    const struct item *item = NULL;
    struct inode before;
    struct inode after;
    *changes = false;
    int rc = txn_get_committed(txn, inode_key(ino), &item);
    if (rc < 0 || !item || !inode_decode(item, &before) || !S_ISREG(before.mode) ||
        !(before.mode & (S_IXUSR | S_IXGRP | S_IXOTH)) ||
        !txn_has_written(txn, key_range_of(inode_key(ino))))
        return rc;
    const struct key first = stream_of_data(&(struct fs_call){.txn = txn}, &before).base;
    rc = txn_peek(txn, inode_key(ino), &item);
    if (rc < 0 || !item || !inode_decode(item, &after) ||
        (after.size == before.size && after.generation == before.generation &&
         !txn_has_written(txn, (struct key_range){first, key_make(ino, KEY_DATA, UINT64_MAX)})))
        return rc;
    rc = txn_get_committed(txn, first, &item);
    *changes =
        rc == 0 && item && item->size >= SELFMAG && memcmp(item_value(item), ELFMAG, SELFMAG) == 0;
    return rc == -EIO ? 0 : rc; /* a damaged file can still be overwritten */
}

struct survey {
    const struct server *server;
    struct txn *txn;
    const struct view *view; /* NULL for a batch */
    const struct idmap *covered;
    struct buffer claims;
    uint64_t moved_mount; /* its mount point, or 0 */
    bool waits;
};

static int claim_if_program(struct survey *survey, uint64_t ino)
{
    struct hold_claim claims[TXN_DEPTH_MAX];
    const size_t count = nodes_outside(survey->server, survey->view, ino, claims);
    bool changes = false;
    const int rc = count > 0 ? changes_program(survey->txn, ino, &changes) : 0;
    return rc < 0 || !changes ? rc
                              : buffer_append(&survey->claims, claims, count * sizeof(*claims));
}

static int survey_key(void *context, struct key key)
{
    struct survey *survey = context;
    const uint64_t ino = key_object(key);
    if (key_kind(key) != KEY_INODE)
        return 0;
    if (survey->covered && idmap_find(survey->covered, ino)) {
        txn_blame(survey->txn, key);
        return -EBUSY;
    }
    const int rc = claim_if_program(survey, ino);
    survey->waits |= rc == -E_WAIT; /* going on starts the other restores too */
    return rc == -E_WAIT ? 0 : rc;
}

static int compare_claims(const void *left, const void *right)
{
    const struct hold_claim *a = left;
    const struct hold_claim *b = right;
    if (a->node != b->node)
        return a->node < b->node ? -1 : 1;
    if (a->lock.mode != b->lock.mode)
        return a->lock.mode < b->lock.mode ? -1 : 1;
    return key_less(a->lock.range.first, b->lock.range.first)
               ? -1
               : key_less(b->lock.range.first, a->lock.range.first);
}

static int claim_assumed(const struct upcall *upcall, struct view *view, struct buffer *claims)
{
    struct caller caller;
    caller_init(&caller, upcall->request.who.pid, upcall->request.who.uid);
    struct fs_call call = request_call(&upcall->request, view->txn);
    call.identity = &caller.identity;
    const int rc = view_locks_claim_assumed(&view->locks, &call, &caller, claims);
    caller_destroy(&caller);
    return rc;
}

static int survey_view(struct upcall *upcall, struct view *view, struct survey *survey)
{
    struct server *server = upcall->server;
    int rc =
        mounts_covered(&server->mounts, &server->fs, upcall->request.who.pid, &survey->covered);
    if (rc == 0 && server->mounts.is_read_only)
        rc = -EROFS;
    if (rc == 0 && !upcall->hold)
        rc = view_locks_note_use(&view->locks, 0, upcall->request.who.pid);
    if (rc == 0)
        rc = claim_assumed(upcall, view, &survey->claims);
    return rc < 0 ? rc : view_locks_claim_found(&view->locks, &survey->claims);
}

/* Returns 1 if the directory is one of those, or lies beneath one. */
static int is_within(struct txn *txn, uint64_t dir, const struct idmap *dirs)
{
    while (dir != 0 && dir != INODE_ROOT && !idmap_find(dirs, dir)) {
        const struct item *item;
        struct inode inode;
        const int rc = txn_get_committed(txn, inode_key(dir), &item);
        if (rc < 0 || !item || !inode_decode(item, &inode) || inode.links == 0)
            return rc;
        dir = inode.place;
    }
    return dir != 0 && dir != INODE_ROOT;
}

/* Sets *point to a mount point of that process's that is beneath a moved directory, if one is. */
static int find_moved_mount(struct server *server, struct txn *txn, pid_t pid,
                            const struct idmap *moved, uint64_t *point)
{
    const struct idmap *covered;
    int rc = mounts_covered(&server->mounts, &server->fs, pid, &covered);
    for (const struct idmap_slot *slot = NULL;
         rc == 0 && covered && (slot = idmap_next(covered, slot));) {
        rc = is_within(txn, slot->number, moved);
        if (rc > 0)
            *point = slot->id;
    }
    return rc < 0 ? rc : 0;
}

/* Mounts follow a directory only if the daemon can walk to it from the root. */
static int survey_moves(struct upcall *upcall, struct survey *survey)
{
    struct idmap moved = {0};
    int rc = moves_admit_commit(upcall, survey->txn, &moved);
    if (rc == 0 && moved.count > 0)
        rc = find_moved_mount(upcall->server, survey->txn, upcall->request.who.pid, &moved,
                              &survey->moved_mount);
    if (rc == 0 && moved.count > 0 && survey->moved_mount == 0)
        rc = find_moved_mount(upcall->server, survey->txn, 0, &moved, &survey->moved_mount);
    idmap_free(&moved);
    if (rc < 0 || survey->moved_mount == 0)
        return rc;
    return buffer_append(&survey->claims, &(struct hold_claim){.node = HOLD_ROOT_IN_REACH},
                         sizeof(struct hold_claim));
}

static void refuse_move(struct upcall *upcall, const struct survey *survey)
{
    txn_blame(survey->txn, inode_key(survey->moved_mount));
    volume_report(&upcall->server->fs.engine.volume,
                  "refused to move a directory that has mounts in it, which would be lost: the "
                  "daemon finds no mount of the store's root; uncover one, or unmount them first");
}

static int hold_claims(struct upcall *upcall, struct txn *txn, struct buffer *claims)
{
    if (claims->size == 0)
        return 0;
    uint64_t node = 0;
    struct target refused;
    qsort(claims->bytes, BUFFER_COUNT(claims, struct hold_claim), sizeof(struct hold_claim),
          compare_claims);
    const int rc =
        hold_acquire(&upcall->server->holds, upcall->request.who.pid, &upcall->hold, claims, &node);
    if (rc != -E_WAIT && nodes_resolve(&upcall->server->cache.nodes, node, &refused))
        txn_blame(txn, inode_key(refused.ino));
    return rc;
}

static int ignore_change(void *context, struct key key, bool was_excused)
{
    (void)context;
    (void)key;
    (void)was_excused;
    return 0;
}

/* With no writes a commit is not validated. But what was read under a lock may be from the middle
 * of another holder's work, unless the lock is free and those reads are still true. */
static int check_reader(struct upcall *upcall, struct view *view)
{
    struct buffer claims = {0};
    int rc = upcall->hold ? 0 : view_locks_note_use(&view->locks, 0, upcall->request.who.pid);
    if (rc == 0)
        rc = view_locks_claim_found(&view->locks, &claims);
    if (rc == 0)
        rc = hold_claims(upcall, view->txn, &claims);
    if (rc == 0 && claims.size > 0)
        rc = txn_catch_up(view->txn, KEY_MIN, ignore_change, NULL);
    buffer_free(&claims);
    return rc;
}

/* A batch has met the mount points as it ran, and can hold no file lock. */
int in_use_check_commit(struct upcall *upcall, struct txn *txn)
{
    struct survey survey = {upcall->server, txn,
                            .view = txn_is(txn, TXN_INSTANT) ? NULL : upcall->held};
    if (txn_error(txn) || txn_is(txn, TXN_READ_ONLY))
        return 0;
    if (!txn_has_written(txn, KEY_RANGE_ALL))
        return txn_is(txn, TXN_INSTANT) ? 0 : check_reader(upcall, upcall->held);
    int rc = txn_is(txn, TXN_INSTANT) ? 0 : survey_view(upcall, upcall->held, &survey);
    if (rc == 0)
        rc = txn_each_written(txn, KEY_RANGE_ALL, survey_key, &survey);
    if (rc == 0 && survey.waits)
        rc = -E_WAIT;
    if (rc == 0 && !(survey.view && survey.view->parent))
        rc = survey_moves(upcall, &survey);
    if (rc == 0)
        rc = hold_claims(upcall, txn, &survey.claims);
    if (rc == -EBUSY && survey.moved_mount != 0)
        refuse_move(upcall, &survey);
    buffer_free(&survey.claims);
    return rc;
}

static int check_program(struct upcall *upcall, struct view *view, uint64_t ino)
{
    struct survey survey = {upcall->server, view->txn, .view = view};
    int rc = ino == view->idle_program ? 0 : claim_if_program(&survey, ino);
    if (rc == 0)
        rc = hold_claims(upcall, view->txn, &survey.claims);
    if (rc == 0 && survey.claims.size > 0)
        view->idle_program = ino;
    buffer_free(&survey.claims);
    return rc;
}

int in_use_check_step(struct upcall *upcall, struct view *view)
{
    const struct inode *inode = &upcall->request.answer.inode;
    const bool is_file = inode->ino == upcall->target.ino && S_ISREG(inode->mode);
    const bool writes = txn_step_has_written(view->txn);
    if (upcall->file.writepage)
        return view_locks_note_mapped(&view->locks, upcall->target.ino);
    int rc = is_file && writes ? check_program(upcall, view, inode->ino) : 0;
    if (rc == 0 && (is_file || writes))
        rc = view_locks_note_use(&view->locks, is_file ? inode->ino : 0, upcall->request.who.pid);
    return rc;
}
