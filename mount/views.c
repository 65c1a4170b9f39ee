#include "mount/request.h"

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

int view_begin(struct server *server, struct handle *handle, const struct view_request *request,
               struct view **out)
{
    struct views *views = &server->views;
    struct idmap_slot *count = idmap_ensure(&views->per_user, (uint64_t)request->uid + 1);
    if (!count)
        return -ENOMEM;
    const bool allowed = ++count->number <= server->options.user_txns_max;
    struct view *view = allowed ? malloc(sizeof(*view)) : NULL;
    const uint32_t locking = request->flags & LAPSEFS_LOCKING ? TXN_LOCKING : 0;
    const uint32_t flags = request->flags & LAPSEFS_READ_ONLY ? TXN_READ_ONLY : locking;
    struct txn *txn = view ? txn_begin(&server->fs.engine, flags) : NULL;
    struct idmap_slot *slot = txn ? idmap_ensure(&views->open, views->last_view_id + 1) : NULL;
    if (!slot) {
        txn_end(txn);
        free(view);
        count_down(views, request->uid);
        return allowed ? -ENOMEM : -EMFILE;
    }

    *view = (struct view){
        .id = ++views->last_view_id,
        .references = 1,
        .open = true,
        .awaits_handover = request->flags & LAPSEFS_HANDOVER,
        .flags = request->flags & ~LAPSEFS_HANDOVER,
        .uid = request->uid,
        .pid = request->pid,
        .began_ns = server->fs.engine.volume.now_ns,
        .root = request->root,
        .handle = handle,
        .txn = txn,
        .lane.view = view,
    };
    slot->pointer = view;
    LIST_INSERT_HEAD(&handle->views, view, by_handle);
    *out = view;
    const int rc = copy_mount_points(view, request->mount_points);
    if (rc < 0)
        view_end(server, view);
    return rc;
}

struct view *view_find(const struct server *server, uint64_t id)
{
    return find(&server->views.open, id);
}

struct name view_name(uint64_t id, char text[VIEW_NAME_BYTES])
{
    (void)snprintf(text, VIEW_NAME_BYTES, "%" PRIu64, id);
    return name_of(text);
}

int view_drop_pages(struct server *server, struct view *view, uint64_t *ticket)
{
    int rc = 0;
    struct keymap_node *cursor = NULL;
    for (uint64_t node; rc == 0 && (node = nodes_next_with(view, NODE_HAS_PAGES, &cursor));)
        rc = lane_drop_inode(server, &view->lane, (struct inode_notice){.node = node});
    *ticket = lane_flush(server, &view->lane);
    return rc;
}

/* The view's name is checked at each use, so this is only to free the kernel's memory and ours. */
static void queue_sweep(struct server *server, const struct view *view)
{
    struct views *views = &server->views;
    char text[VIEW_NAME_BYTES];
    const uint64_t parent = nodes_find(
        &server->nodes, &(struct target){.ino = view->root, .kind = NODE_USER, .uid = view->uid});
    if (parent != 0 && lane_drop_name(&views->sweeper, parent, view_name(view->id, text)) == 0 &&
        views->unswept++ == 0)
        views->sweep_ns = server->fs.engine.volume.now_ns + SWEEP_NS;
}

void view_end(struct server *server, struct view *view)
{
    uint64_t ticket;
    txn_abort(view->txn);
    stamps_free(&view->stamps);
    trail_free(&view->trail);
    buffer_free(&view->conflict);
    idmap_free(&view->mount_points);
    view_locks_free(&view->locks);
    run_free(view->run);
    view->run = NULL;
    view->open = false;
    LIST_REMOVE(view, by_handle);
    idmap_remove(&server->views.open, view->id);
    count_down(&server->views, view->uid);
    if (!server->stopping) {
        (void)view_drop_pages(server, view, &ticket); /* at worst, cached pages stay readable */
        queue_sweep(server, view);
    }
    struct request *request;
    TAILQ_FOREACH(request, &server->parked, link) {
        if (!request->done && (request->view == view || request->target.view == view))
            waits_wake_one(request_waits(request), &request->parking.waiter);
    }
    view_release(view);
}

void view_release(struct view *view)
{
    if (!view || --view->references > 0)
        return;
    txn_end(view->txn);
    lane_destroy(&view->lane);
    free(view);
}

uint64_t views_sweep(struct server *server)
{
    struct views *views = &server->views;
    if (views->unswept == 0)
        return UINT64_MAX;
    if (views->unswept < SWEEP_VIEWS && server->fs.engine.volume.now_ns < views->sweep_ns)
        return views->sweep_ns;
    views->unswept = 0;
    lane_flush(server, &views->sweeper);
    return UINT64_MAX;
}

void views_end_all(struct server *server)
{
    for (struct idmap_slot *slot; (slot = idmap_next(&server->views.open, NULL));)
        view_end(server, slot->pointer);
}

void views_destroy(struct server *server)
{
    struct views *views = &server->views;
    views_end_all(server);
    for (struct idmap_slot *slot = NULL; (slot = idmap_next(&views->handles, slot));) {
        buffer_free(&((struct handle *)slot->pointer)->buffer);
        free(slot->pointer);
    }
    idmap_free(&views->handles);
    idmap_free(&views->open);
    idmap_free(&views->per_user);
    lane_destroy(&views->sweeper);
}

struct handle *handle_open(struct server *server, struct view *view, uint32_t uid)
{
    struct views *views = &server->views;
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

struct handle *handle_find(const struct server *server, uint64_t id)
{
    return find(&server->views.handles, id);
}

void handle_close(struct server *server, struct handle *handle)
{
    if (!handle)
        return;
    struct view *view;
    struct view *next;
    LIST_FOREACH_SAFE(view, &handle->views, by_handle, next)
        view_end(server, view);
    handle_set_buffer(server, handle, &(struct buffer){0}, 0);
    idmap_remove(&server->views.handles, handle->id);
    free(handle);
}

void handle_set_buffer(struct server *server, struct handle *handle, struct buffer *buffer,
                       uint32_t uid)
{
    server->views.buffer_bytes += buffer->size - handle->buffer.size;
    buffer_free(&handle->buffer);
    handle->buffer = *buffer;
    handle->buffer_uid = uid;
    *buffer = (struct buffer){0};
}
