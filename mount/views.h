/* Interactive transactions, and the open directories whose lives they are tied to. */
#ifndef MOUNT_VIEWS_H
#define MOUNT_VIEWS_H

#include "fs/stamps.h"
#include "mount/coherence.h"
#include "mount/runs.h"
#include "mount/view_locks.h"

enum {
    VIEW_NAME_BYTES = 24,
    VIEW_CONFLICT_BYTES = 1000 /* as the ioctls have it */
};

/* An open directory. */
struct handle {
    uint64_t id;
    LIST_HEAD(, view) views; /* aborted when it is closed */
    struct buffer buffer;
    uint32_t buffer_uid;
};

/* A transaction's private tree. It outlives the transaction while anything refers to it. */
struct view {
    uint64_t id;
    uint64_t references;
    bool open;
    bool awaits_handover;
    bool has_stamped; /* see times.h */
    uint32_t flags;   /* as given to BEGIN */
    uint32_t uid;
    uint32_t pid;
    uint64_t began_ns;
    uint64_t root;
    const struct handle *handle; /* the one that its life is tied to */
    LIST_ENTRY(view) by_handle;
    struct txn *txn; /* aborted once it is not open */
    struct stamps stamps;
    struct trail trail;
    struct buffer conflict; /* a path, once there is one */
    struct view_locks locks;
    struct idmap mount_points; /* of its owner's namespace, when it began */
    uint64_t idle_program;     /* the last that it changed, and that was not running */
    uint32_t futile_lookups;   /* of names that have changed since it read them */
    struct keymap nodes;
    struct lane lane;
    struct run *run; /* NULL unless `lapsefs run` follows it */
};

struct views {
    struct idmap open;     /* id: struct view */
    struct idmap per_user; /* uid + 1: how many */
    struct idmap handles;  /* id: struct handle */
    struct run_list with_outputs;
    uint64_t last_view_id;
    uint64_t last_handle_id;
    uint64_t buffer_bytes;
    struct lane sweeper; /* drops the names of ended views, several at a time */
    uint32_t unswept;
    uint64_t sweep_ns;
};

struct view_request {
    uint32_t flags;
    uint32_t uid;
    uint32_t pid;
    uint64_t root;
    const struct idmap *mount_points; /* may be NULL */
};

int view_begin(struct server *server, struct handle *handle, const struct view_request *request,
               struct view **out);
/* An open view, or NULL. */
struct view *view_find(const struct server *server, uint64_t id);
/* Its name in its owner's directory under ".lapsefs". */
struct name view_name(uint64_t id, char text[VIEW_NAME_BYTES]);

/* A read-only transaction has no changes or conflicts to name. */
static inline struct trail *view_trail(struct view *view)
{
    return txn_is(view->txn, TXN_READ_ONLY) ? NULL : &view->trail;
}

/* Makes the call one in its transaction. */
static inline void view_fill_call(struct view *view, struct fs_call *call)
{
    call->txn = view->txn;
    call->trail = view_trail(view);
    call->stamps = call->trail ? &view->stamps : NULL;
    /* A run has the same mounts on its view, so there the kernel checks. */
    call->mount_points = view->mount_points.count > 0 && !view->run ? &view->mount_points : NULL;
}

/* Has the kernel write back and drop the view's pages. Returns its lane's ticket for that. */
int view_drop_pages(struct server *server, struct view *view, uint64_t *ticket);
/* Ends the transaction. Once its lane is idle, descriptors in the view get errors. */
void view_end(struct server *server, struct view *view);
/* Drops a reference. Accepts NULL. */
void view_release(struct view *view);

/* Returns when to call it again, or UINT64_MAX. */
uint64_t views_sweep(struct server *server);
void views_end_all(struct server *server);
void views_destroy(struct server *server);

/* `view` is the one whose root is being opened by this user, or NULL. */
struct handle *handle_open(struct server *server, struct view *view, uint32_t uid);
struct handle *handle_find(const struct server *server, uint64_t id);
void handle_close(struct server *server, struct handle *handle);
/* Takes over `buffer` as the handle's own. */
void handle_set_buffer(struct server *server, struct handle *handle, struct buffer *buffer,
                       uint32_t uid);

#endif
