/* An upcall: a request that the kernel has made through FUSE, or a batch from a queue.
 *
 * It is a request of fs/request.h, with what only FUSE needs: the nodes that it names, and the
 * invalidations that its reply must wait for. A handler fills one in on its stack, and serves it.
 */
#ifndef MOUNT_UPCALL_UPCALL_H
#define MOUNT_UPCALL_UPCALL_H

#include "mount/cache/gate.h"
#include "mount/caller/probe.h"
#include "mount/upcall/server_state.h"

#define CACHE_SECONDS 1e9 /* the kernel keeps what it is told until it is told otherwise */

struct upcall;

typedef int upcall_body_fn(struct upcall *upcall, const struct fs_call *call);

struct upcall_type {
    /* Runs in the transaction of the upcall's node: its view's, or one of its own. NULL: the
     * request's operation, as fs_perform does it. */
    upcall_body_fn *body;
    /* Runs in place of `body`, if it is set. */
    int (*attempt)(struct upcall *upcall);
    /* Answers a success. NULL: with no data. */
    void (*reply)(struct upcall *upcall);
    bool replies_to_errors;
    bool is_access; /* it reads the answer's inode: see atime.h */
    /* Whether the caller holds the kernel's lock on all renames between directories. NULL: no. */
    enum caller_answer (*holds_renames)(const struct upcall *upcall);
    bool in_background; /* the kernel may not tell of a signal */
    bool undoes_itself; /* its attempts go on after its caller is killed, until they give up */
};

struct upcall {
    struct request request; /* its operation's inodes are found from the nodes, at each attempt */
    struct server *server;
    fuse_req_t req; /* NULL for a batch from a queue */
    const struct upcall_type *type;

    /* Arguments, as each type needs them. */
    uint64_t node;
    uint64_t other_node;
    struct fuse_file_info file;
    bool through_file;
    enum fsetid fsetid;

    /* From one attempt to the next. */
    struct target target; /* what `node` stands for */
    struct view *held;    /* kept alive until the reply */
    struct view *counted; /* among whose parked calls it is */
    struct hold *hold;    /* see in_use.h */
    struct probe *probe;  /* see upcall_probe */
    struct gate_user gate;
    bool is_announcement; /* see stand_in.h */
    uint32_t phase;       /* each handler says what it keeps in these three */
    uint64_t cursor;
    uint64_t deadline_ns;
    uint64_t nowait_ns; /* from when it must not wait for locks; 0: not yet known */
    struct {
        bool listens;
        bool signalled;
        bool killed;
        bool is_interruptible;
        uint64_t check_ns;
    } signal; /* see interrupt.h */
    union {
        struct {
            uint64_t offset; /* where it lands: see placement.h */
            uint64_t old_size;
            uint8_t intent;   /* enum write_intent */
            int error;        /* of a write that was refused */
            bool lost_stores; /* see mapped_write */
        } write;
        struct {
            uint64_t start;
            uint64_t end;
        } hole; /* that a seek has found */
        uint8_t *queued_reply;
    };

    /* What its reply waits for. */
    uint64_t tree_ticket; /* in the tree that it commits into */
    uint64_t view_ticket;
    uint64_t apart_ticket; /* see unwritten.h */
    bool is_commit;
};

static inline struct upcall *upcall_of(struct request *request)
{
    return CONTAINER_OF(request, struct upcall, request);
}

/* The view that its node is in, or NULL. */
static inline struct view *upcall_view(const struct upcall *upcall)
{
    return view_of(upcall->target.tree);
}

/* The queue of the tree that its node is in. */
static inline struct inval_queue *upcall_invals(const struct upcall *upcall)
{
    return upcall->target.tree ? &upcall->target.tree->invals : &upcall->server->cache.invals;
}

static inline struct waits *upcall_waits(const struct upcall *upcall)
{
    return engine_waits(&upcall->server->fs.engine);
}

/* Returns -E_WAIT, for one of the queue's jobs to end. */
static inline int upcall_await_invals(const struct upcall *upcall, const struct inval_queue *invals)
{
    return wait_for(upcall_waits(upcall), WAIT_KERNEL, wait_subject(invals));
}

void upcall_hold_view(struct upcall *upcall, struct view *view);
/* Keeps the path of txn_conflict in the view, as far as the caller may know it. */
void upcall_note_conflict(const struct upcall *upcall, struct view *view);
/* As caller_system_call, but it waits some seconds for the caller to go to sleep. */
int upcall_system_call(const struct upcall *upcall, struct system_call *call);
/* Returns 0 once it has the answer, or -ENODATA. It fills in who asks, and the store's device. An
 * upcall can have one question, which it repeats at each attempt. */
int upcall_probe(struct upcall *upcall, struct probe_question question, uint64_t *answer);
/* Whether the caller could unmount the store: it has CAP_SYS_ADMIN, or is the ordinary user who
 * mounted it. Never through a view. */
bool upcall_rules_mount(const struct upcall *upcall);
/* Finds the inode behind `other_node`, which must lie in the same tree. */
int upcall_resolve_other(struct upcall *upcall);
/* The opcode of the request that is being handled: see protocol.h. */
uint32_t upcall_opcode(fuse_req_t req);
/* Whether a notifier's thread has caused it: see cache/refresh.h. */
bool upcall_is_refresh(fuse_req_t req);

#endif
