#include "mount/view/views.h"

#include "lapsefs_ioctl.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    SWEEP_VIEWS = 32
};

#define SWEEP_NS (20 * NS_PER_MS)

static void *find(const struct idmap *map, uint64_t id)
{
    const struct idmap_slot *slot = idmap_find(map, id);
    return slot ? slot->pointer : NULL;
}

static void count_down(struct views *views, uint32_t uid)
{
    struct idmap_slot *count = idmap_find(&views->per_user, (uint64_t)uid + 1);
    assert(count && count->number > 0);
    if (--count->number == 0)
        idmap_remove(&views->per_user, count->id);
}

static int copy_mount_points(struct view *view, const struct idmap *points)
{
    for (const struct idmap_slot *slot = NULL; points && (slot = idmap_next(points, slot));) {
        if (!idmap_ensure(&view->mount_points, slot->id))
            return -ENOMEM;
    }
    return 0;
}

static void free_view(struct view_tree *tree)
{
    struct view *view = view_of(tree);
    assert(!view->open && view->parked_calls == 0);
    txn_end(view->txn);
    inval_destroy(&tree->invals);
    view_tree_release(tree_of(view->parent));
    free(view);
}

static int begin_txn(const struct views *views, const struct view_request *request,
                     struct txn **txn)
{
    const uint32_t locking = request->flags & LAPSEFS_LOCKING ? TXN_LOCKING : 0;
    const uint32_t flags = request->flags & LAPSEFS_READ_ONLY ? TXN_READ_ONLY : locking;
    if (request->parent)
        return txn_begin_nested(request->parent->txn, flags, txn);
    *txn = txn_begin(&views->cache->fs->engine, flags);
    return *txn ? 0 : -ENOMEM;
}

static void enter_family(struct view *view, struct view *parent)
{
    view->parent = parent;
    view->locks.parent = &parent->locks;
    view_tree_hold(&parent->tree);
    LIST_INSERT_HEAD(&parent->children, view, by_parent);
}

/* What it has read, its parent has read: by those names, and under those locks. */
static void leave_family(struct view *view)
{
    struct view *parent = view->parent;
    (void)trail_adopt(view_trail(parent), &view->trail, false); /* which only messages need */
    view_locks_note_seen_below(&parent->locks, view_trail(view));
    if (view_locks_pass_to_parent(&view->locks) < 0)
        txn_doom(parent->txn, -ENOMEM);
    LIST_REMOVE(view, by_parent);
}

int view_begin(struct views *views, struct handle *handle, const struct view_request *request,
               struct view **out)
{
    struct idmap_slot *count = idmap_ensure(&views->per_user, (uint64_t)request->uid + 1);
    if (!count)
        return -ENOMEM;
    struct txn *txn = NULL;
    int rc = ++count->number > views->user_txns_max ? -EMFILE : begin_txn(views, request, &txn);
    struct view *view = rc == 0 ? malloc(sizeof(*view)) : NULL;
    struct idmap_slot *slot = view ? idmap_ensure(&views->open, views->last_view_id + 1) : NULL;
    if (!slot) {
        txn_end(txn);
        free(view);
        count_down(views, request->uid);
        return rc < 0 ? rc : -ENOMEM;
    }

    *view = (struct view){
        .tree = {.id = ++views->last_view_id,
                 .owner = (pid_t)request->pid,
                 .references = 1,
                 .free = free_view,
                 .invals.tree = &view->tree},
        .open = true,
        .awaits_handover = request->flags & LAPSEFS_HANDOVER,
        .flags = request->flags & ~LAPSEFS_HANDOVER,
        .uid = request->uid,
        .began_ns = cache_now_ns(views->cache),
        .root = request->root,
        .handle = handle,
        .txn = txn,
        .locks = {.cache = views->cache, .tree = &view->tree, .txn = txn},
    };
    slot->pointer = view;
    LIST_INSERT_HEAD(&handle->views, view, by_handle);
    if (request->parent)
        enter_family(view, request->parent);
    *out = view;
    rc = copy_mount_points(view, request->mount_points);
    if (rc < 0)
        view_end(views, view);
    return rc;
}

struct view *view_find(const struct views *views, uint64_t id)
{
    return find(&views->open, id);
}

struct name view_name(uint64_t id, char text[VIEW_NAME_BYTES])
{
    (void)snprintf(text, VIEW_NAME_BYTES, "%" PRIu64, id);
    return name_of(text);
}

int view_gather_trails(struct view *view)
{
    int rc = 0;
    for (struct view *child = LIST_FIRST(&view->children); child && rc == 0;
         child = LIST_NEXT(child, by_parent)) {
        rc = view_gather_trails(child);
        if (rc == 0)
            rc = trail_adopt(view_trail(view), &child->trail, false);
    }
    return rc;
}

/* A follower could keep a last page that is only dropped, and pair its padding with a later size.
 * So a file that commits have resized is evicted, unless that has failed before: see refresh.h. */
static struct inode_notice dropping(const struct cache *cache, const struct view *view,
                                    uint64_t node)
{
    const struct sizes *sizes = nodes_sizes(&cache->nodes, node);
    return (struct inode_notice){.node = node,
                                 .evicts = view->open && sizes && sizes->pinned_ns == 0 &&
                                           inval_may_have_tail(cache, &view->tree.invals, node)};
}

int view_drop_pages(struct views *views, struct view *view, uint64_t *ticket)
{
    assert(view->tree.references > 0);
    int rc = 0;
    struct keymap_node *cursor = NULL;
    for (uint64_t node; rc == 0 && (node = nodes_next_with(&view->tree, NODE_HAS_PAGES, &cursor));)
        rc = inval_drop_inode(views->cache, &view->tree.invals, dropping(views->cache, view, node));
    *ticket = inval_flush(views->cache, &view->tree.invals);
    return rc;
}

/* The view's name is checked at each use, so this is only to free the kernel's memory and ours. */
static void queue_sweep(struct views *views, const struct view *view)
{
    char text[VIEW_NAME_BYTES];
    const uint64_t parent = nodes_find(
        &views->cache->nodes,
        &(struct target){
            .tree = tree_of(view->parent), .ino = view->root, .kind = NODE_USER, .uid = view->uid});
    if (parent != 0 &&
        inval_drop_name(&views->sweeper, parent, view_name(view->tree.id, text)) == 0 &&
        views->unswept++ == 0)
        views->sweep_ns = cache_now_ns(views->cache) + SWEEP_NS;
}

void view_end(struct views *views, struct view *view)
{
    assert(view->open);
    uint64_t ticket;
    while (!LIST_EMPTY(&view->children))
        view_end(views, LIST_FIRST(&view->children));
    txn_abort(view->txn);
    if (view->parent)
        leave_family(view);
    stamps_free(&view->stamps);
    trail_free(&view->trail);
    buffer_free(&view->conflict);
    idmap_free(&view->mount_points);
    view_locks_free(&view->locks);
    run_free(view->run);
    view->run = NULL;
    view->open = false;
    LIST_REMOVE(view, by_handle);
    idmap_remove(&views->open, view->tree.id);
    count_down(views, view->uid);
    if (!views->cache->stopping) {
        (void)view_drop_pages(views, view, &ticket); /* at worst, cached pages stay readable */
        queue_sweep(views, view);
    }
    if (view->parked_calls > 0)
        waits_wake_all(cache_waits(views->cache));
    view_tree_release(&view->tree);
}

uint64_t views_sweep(struct views *views)
{
    if (views->unswept == 0)
        return UINT64_MAX;
    if (views->unswept < SWEEP_VIEWS && cache_now_ns(views->cache) < views->sweep_ns)
        return views->sweep_ns;
    views->unswept = 0;
    inval_flush(views->cache, &views->sweeper);
    return UINT64_MAX;
}

void views_end_all(struct views *views)
{
    for (struct idmap_slot *slot; (slot = idmap_next(&views->open, NULL));)
        view_end(views, slot->pointer);
}

void views_destroy(struct views *views)
{
    views_end_all(views);
    for (struct idmap_slot *slot = NULL; (slot = idmap_next(&views->handles, slot));) {
        buffer_free(&((struct handle *)slot->pointer)->buffer);
        numbers_free(&((struct handle *)slot->pointer)->exact_places);
        free(slot->pointer);
    }
    idmap_free(&views->handles);
    idmap_free(&views->open);
    idmap_free(&views->per_user);
    inval_destroy(&views->sweeper);
}

struct handle *handle_open(struct views *views, struct view *view, uint32_t uid)
{
    struct handle *handle = calloc(1, sizeof(*handle));
    struct idmap_slot *slot =
        handle ? idmap_ensure(&views->handles, views->last_handle_id + 1) : NULL;
    if (!slot) {
        free(handle);
        return NULL;
    }
    handle->id = ++views->last_handle_id;
    slot->pointer = handle;
    if (view && view->awaits_handover && view->uid == uid) {
        view->awaits_handover = false;
        view->handle = handle;
        LIST_REMOVE(view, by_handle);
        LIST_INSERT_HEAD(&handle->views, view, by_handle);
    }
    return handle;
}

struct handle *handle_find(const struct views *views, uint64_t id)
{
    return find(&views->handles, id);
}

void handle_close(struct views *views, struct handle *handle)
{
    if (!handle)
        return;
    while (!LIST_EMPTY(&handle->views))
        view_end(views, LIST_FIRST(&handle->views));
    handle_set_buffer(views, handle, &(struct buffer){0}, 0);
    idmap_remove(&views->handles, handle->id);
    numbers_free(&handle->exact_places);
    free(handle);
}

void handle_set_buffer(struct views *views, struct handle *handle, struct buffer *buffer,
                       uint32_t uid)
{
    views->buffer_bytes += buffer->size - handle->buffer.size;
    buffer_free(&handle->buffer);
    handle->buffer = *buffer;
    handle->buffer_uid = uid;
    *buffer = (struct buffer){0};
}
