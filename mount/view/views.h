/* Interactive transactions, and the open directories whose lives they are tied to. */
#ifndef MOUNT_VIEW_VIEWS_H
#define MOUNT_VIEW_VIEWS_H

#include "fs/stamps.h"
#include "mount/cache/coherence.h"
#include "mount/view/locks.h"
#include "mount/view/runs.h"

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
    bool has_short_offsets; /* see ops/offsets.h */
    struct numbers exact_places;
};

/* A transaction's private tree. It outlives the transaction while anything refers to it. */
struct view {
    struct view_tree tree;
    bool open;
    bool awaits_handover;
    uint32_t flags; /* as given to BEGIN */
    uint32_t uid;
    uint32_t parked_calls;
    uint64_t began_ns;
    uint64_t root;
    const struct handle *handle; /* the one that its life is tied to */
    LIST_ENTRY(view) by_handle;
    struct view *parent;        /* that it is nested in, and keeps alive; NULL: none */
    LIST_HEAD(, view) children; /* the open ones */
    LIST_ENTRY(view) by_parent;
    struct txn *txn; /* aborted once it is not open */
    struct stamps stamps;
    struct {
        bool has_stamped;
        uint64_t looked_ns; /* its latest stamp when it first asked for one, or 0 */
        uint64_t requests;  /* in it and its descendants */
        uint64_t elsewhere; /* those in the rest of its family, at its first stamp */
    } times;                /* see upcall/times.h */
    struct trail trail;
    struct buffer conflict; /* a path, once there is one */
    struct view_locks locks;
    struct idmap mount_points; /* of its owner's namespace, when it began */
    uint64_t idle_program;     /* the last that it changed, and that was not running */
    uint32_t futile_lookups;   /* of names that have changed since it read them */
    uint64_t reviewed_id;      /* the view whose snapshot this one shows, or 0 */
    struct run *run;           /* NULL unless `lapsefs run` follows it */
};

struct views {
    struct cache *cache;
    uint32_t user_txns_max;
    struct idmap open;     /* id: struct view */
    struct idmap per_user; /* uid + 1: how many */
    struct idmap handles;  /* id: struct handle */
    struct run_list with_outputs;
    uint64_t last_view_id;
    uint64_t last_handle_id;
    uint64_t buffer_bytes;
    struct inval_queue sweeper; /* drops the names of ended views, several at a time */
    uint32_t unswept;
    uint64_t sweep_ns;
};

/* NULL stands for the real tree, in both. */
static inline struct view *view_of(struct view_tree *tree)
{
    return CONTAINER_OF(tree, struct view, tree);
}

static inline struct view_tree *tree_of(struct view *view)
{
    return view ? &view->tree : NULL;
}

struct view_request {
    uint32_t flags;
    uint32_t uid;
    uint32_t pid;
    uint64_t root;
    struct view *parent;              /* may be NULL */
    const struct idmap *mount_points; /* may be NULL */
};

int view_begin(struct views *views, struct handle *handle, const struct view_request *request,
               struct view **out);
/* An open view, or NULL. */
struct view *view_find(const struct views *views, uint64_t id);
/* Its name in its owner's directory under ".lapsefs". */
struct name view_name(uint64_t id, char text[VIEW_NAME_BYTES]);

static inline struct view *view_outermost(struct view *view)
{
    while (view->parent)
        view = view->parent;
    return view;
}

/* The queue of the tree that it commits into. NULL stands for a batch. */
static inline struct inval_queue *view_invals_outside(struct cache *cache, const struct view *view)
{
    return view && view->parent ? &view->parent->tree.invals : &cache->invals;
}

/* A read-only transaction has no changes or conflicts to name, unless for an ancestor. */
static inline struct trail *view_trail(struct view *view)
{
    return txn_is(view_outermost(view)->txn, TXN_READ_ONLY) ? NULL : &view->trail;
}

/* Makes the call one in its transaction. */
static inline void view_fill_call(struct view *view, struct fs_call *call)
{
    call->txn = view->txn;
    call->trail = view_trail(view);
    call->stamps = txn_is(view->txn, TXN_READ_ONLY) ? NULL : &view->stamps;
    /* A run has the same mounts on its view, so there the kernel checks. */
    call->mount_points = view->mount_points.count > 0 && !view->run ? &view->mount_points : NULL;
}

/* Brings into its trail the names by which its open descendants have read for it. */
int view_gather_trails(struct view *view);

/* Has the kernel write back and drop the view's pages. Returns its queue's ticket for that. */
int view_drop_pages(struct views *views, struct view *view, uint64_t *ticket);
/* Ends the transaction and its descendants. Once its queue is idle, descriptors in the view get
 * errors. */
void view_end(struct views *views, struct view *view);

/* Returns when to call it again, or UINT64_MAX. */
uint64_t views_sweep(struct views *views);
void views_end_all(struct views *views);
void views_destroy(struct views *views);

/* `view` is the one whose root is being opened by this user, or NULL. */
struct handle *handle_open(struct views *views, struct view *view, uint32_t uid);
struct handle *handle_find(const struct views *views, uint64_t id);
void handle_close(struct views *views, struct handle *handle);
/* Takes over `buffer` as the handle's own. */
void handle_set_buffer(struct views *views, struct handle *handle, struct buffer *buffer,
                       uint32_t uid);

#endif
