/* The ioctls with which a transaction's owner joins its file locks to the real ones. */
#include "mount/ioctl/ioctl.h"

#include "fs/stream.h"

#include <errno.h>

static int find_origin(struct upcall *upcall, const struct fs_call *call)
{
    struct lapsefs_ioc_origin *origin = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_origin);
    struct view *view = upcall->held;
    const uint64_t ino = upcall->target.ino;
    const struct item *committed;
    int rc = txn_get_committed(call->txn, inode_key(ino), &committed);
    if (rc < 0)
        return rc;
    origin->id = view->tree.id;
    origin->flags = (committed ? 0 : LAPSEFS_ORIGIN_NEW) |
                    (view_locks_was_mapped(&view->locks, ino) ? LAPSEFS_ORIGIN_MAPPED : 0);
    struct buffer path = {0};
    if (committed && call->trail)
        rc = trail_first_path(call->trail, ino, &path);
    if (path.size > 0 && path.size <= sizeof(origin->path))
        memcpy(origin->path, path.bytes, path.size);
    buffer_free(&path);
    return rc;
}

/* The view itself, unless the one with this id is its ancestor. */
static struct view *answerer(struct view *view, uint64_t id)
{
    struct view *asked = view;
    while (asked && asked->tree.id != id)
        asked = asked->parent;
    return asked ? asked : view;
}

int ioctl_origin(struct upcall *upcall)
{
    struct lapsefs_ioc_origin *origin = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_origin);
    struct view *view = upcall->target.kind == NODE_INODE ? upcall_view(upcall) : NULL;
    origin->flags = 0;
    origin->path[0] = '\0';
    if (!view) {
        origin->id = 0;
        return 0;
    }
    struct view *asked = upcall->held ? upcall->held : answerer(view, origin->id);
    if (upcall->request.who.uid != asked->uid && upcall->request.who.uid != 0)
        return -ESRCH;
    if (!view->open)
        return -E_TXN_OVER;
    while (view != asked && !view->locks.by_owner)
        view = view->parent;
    if (view != asked) {
        origin->flags = LAPSEFS_ORIGIN_NESTED;
        return 0;
    }
    const int rc = view_gather_trails(asked);
    return rc < 0 ? rc : upcall_step(upcall, asked, NULL, TXN_STEP_UNTRACKED, find_origin);
}

/* The kernel reads a file's size when it opens the file, and so before any lock on it. A program
 * that then takes the lock expects the size to have changed while it waited. */
static bool is_only_resized(struct view *view, uint64_t ino)
{
    const struct key_range content = {key_make(ino, KEY_DATA, 0),
                                      key_make(ino, KEY_DATA, UINT64_MAX)};
    const struct item *latest = txn_glance_at_latest(view->txn, inode_key(ino));
    const struct item *read;
    struct inode before;
    struct inode after;
    return !txn_has_read(view->txn, content) &&
           !txn_has_written(view->txn, key_range_of(inode_key(ino))) &&
           txn_get_committed(view->txn, inode_key(ino), &read) == 0 && read && latest &&
           inode_decode(read, &before) && inode_decode(latest, &after) && S_ISREG(after.mode) &&
           after.mode == before.mode && after.uid == before.uid && after.gid == before.gid &&
           after.links == before.links && after.xattr_bytes == before.xattr_bytes;
}

/* Whether the thread that locks the file is the one whose open read its inode. The owner of a
 * nested view opens and locks it on behalf of its command, and has said for whom. Any other child
 * that has read the inode may have gone by its size. */
static bool was_read_for_lock(const struct view *view, uint64_t ino, uint32_t pid)
{
    bool read_below = false;
    bool is_for_child = false;
    if (view_locks_was_seen_below(&view->locks, ino))
        return false;
    for (const struct view *child = LIST_FIRST(&view->children); child;
         child = LIST_NEXT(child, by_parent)) {
        if (!txn_has_read(child->txn, key_range_of(inode_key(ino))))
            continue;
        read_below = true;
        const struct view_locks *locks = &child->locks;
        if (locks->by_owner ? locks->asking.ino != ino : !was_read_for_lock(child, ino, pid))
            return false;
        is_for_child |= locks->by_owner
                            ? view_locks_was_opened_by(&view->locks, ino, locks->asking.pid)
                            : !view_locks_knows(&view->locks, ino);
    }
    return read_below ? is_for_child : view_locks_was_opened_by(&view->locks, ino, pid);
}

static int drop_in_family(struct cache *cache, struct view *view, uint64_t ino, bool was_excused)
{
    const uint64_t node =
        nodes_find(&cache->nodes, &(struct target){.tree = &view->tree, .ino = ino});
    const struct inode_notice notice = {
        .node = node, .offset = was_excused ? 0 : -1, .refresh = was_excused};
    int rc = node == 0 ? 0 : inval_drop_inode(cache, &view->tree.invals, notice);
    for (struct view *child = LIST_FIRST(&view->children); child && rc == 0;
         child = LIST_NEXT(child, by_parent)) {
        rc = drop_in_family(cache, child, ino, was_excused);
        inval_flush(cache, &child->tree.invals);
    }
    return rc;
}

/* All that the kernel has of the view was read, so only the attributes that commute, and a size
 * that is excused, can be out of date. */
static int drop_attributes(void *context, struct key key, bool was_excused)
{
    struct upcall *upcall = context;
    return key_kind(key) == KEY_INODE
               ? drop_in_family(&upcall->server->cache, upcall->held, key_object(key), was_excused)
               : 0;
}

static int test(const struct upcall *upcall, struct view *view,
                struct lapsefs_ioc_catch_up *argument)
{
    if (txn_error(view->txn) || !txn_is_outdated(view->txn))
        return txn_error(view->txn);
    if (view_trail(view))
        ioctl_name_conflict(upcall, view, argument->conflict);
    return -EAGAIN;
}

int ioctl_catch_up(struct upcall *upcall)
{
    struct server *server = upcall->server;
    struct lapsefs_ioc_catch_up *argument = IOCTL_ARGUMENT(upcall, struct lapsefs_ioc_catch_up);
    if (argument->flags & ~(LAPSEFS_CATCH_UP_TEST | LAPSEFS_CATCH_UP_STAY))
        return -EINVAL;
    argument->conflict[0] = '\0';
    struct view *view = ioctl_own_view(upcall, argument->id);
    if (!view)
        return -ESRCH;
    if (argument->flags & LAPSEFS_CATCH_UP_TEST)
        return test(upcall, view, argument);
    view_locks_hand_to_owner(&view->locks);
    const bool only_opened = was_read_for_lock(view, argument->ino, argument->pid);
    if (argument->flags & LAPSEFS_CATCH_UP_STAY) {
        view->locks.asking.ino = only_opened ? argument->ino : 0;
        view->locks.asking.pid = (uint32_t)upcall->request.who.pid;
        return 0;
    }
    if (server->cluster && !server->cluster->complete)
        return -EAGAIN; /* its latest state is no snapshot */

    const bool excused =
        txn_error(view->txn) == 0 && only_opened && is_only_resized(view, argument->ino);
    const int rc = txn_catch_up(view->txn, excused ? inode_key(argument->ino) : KEY_MIN,
                                drop_attributes, upcall);
    upcall->view_ticket = inval_flush(&server->cache, &view->tree.invals);
    if (rc == -EAGAIN && view_trail(view))
        ioctl_name_conflict(upcall, view, argument->conflict);
    return rc;
}
