/* A FUSE request on its way through the engine.
 *
 * A handler fills in a request on its stack and calls request_serve. If an attempt returns
 * -E_WAIT the request is copied to the heap and parked, and attempted again at each wake-up.
 * Once its work is done it may wait further, for the log and for invalidations, before the reply.
 */
#ifndef MOUNT_REQUEST_H
#define MOUNT_REQUEST_H

#include "mount/caller.h"
#include "mount/state.h"

#define CACHE_SECONDS 1e9 /* the kernel keeps what it is told until it is told otherwise */

struct request;

typedef int request_body_fn(struct request *request, const struct fs_call *call);

struct operation {
    /* Runs in the transaction of the request's node: its view's, or one of its own. */
    request_body_fn *body;
    /* Runs in place of `body`, if it is set. */
    int (*attempt)(struct request *request);
    /* Answers a success. NULL: with no data. */
    void (*reply)(struct request *request);
    bool replies_to_errors;
    /* Whether the caller holds the kernel's lock on all renames between directories. NULL: no. */
    enum caller_answer (*holds_renames)(const struct request *request);
    bool in_background; /* the kernel may not tell of a signal */
    bool undoes_itself; /* its attempts go on after its caller is killed, until they give up */
};

struct request {
    TAILQ_ENTRY(request) link;
    struct server *server;
    fuse_req_t req;
    const struct operation *operation;
    uint64_t arrived_ns;
    uint32_t uid;
    uint32_t gid;
    pid_t pid;
    enum channel_fsetid fsetid;

    /* Arguments, as each operation needs them. */
    uint64_t node;
    uint64_t other_node;
    const char *name;
    const char *other_name;
    const void *data;
    size_t size;
    uint64_t offset;
    uint64_t length;
    uint32_t mode;
    uint32_t flags;
    struct fuse_file_info file;
    bool through_file;
    struct stat attr;

    /* From one attempt to the next. */
    struct target target; /* what `node` stands for */
    struct retry_state retry;
    struct parking parking;
    TAILQ_ENTRY(request) woken_link;
    uint32_t phase;
    bool listens; /* for signals: see interrupt.h */
    bool signalled;
    bool killed;
    bool interruptible;
    uint64_t nowait_ns; /* from when it must not wait for locks; 0: not yet known */
    uint64_t signal_check_ns;
    struct view *view; /* held until the reply */
    struct hold *hold; /* see in_use.h */
    union {
        struct {
            uint64_t offset; /* where it lands: see placement.h */
            uint64_t old_size;
            uint8_t intent;   /* enum write_intent */
            bool lost_stores; /* see mapped_write */
        } write;
        struct {
            uint64_t start;
            uint64_t end;
        } hole; /* that a seek has found */
    };

    /* The outcome, and what its reply waits for. */
    bool done;
    int result;
    struct inode inode;
    struct buffer out;
    uint64_t needs_seq;
    enum awaiting awaiting;
    uint64_t tree_ticket;
    uint64_t view_ticket;
    uint64_t apart_ticket; /* see unwritten.h */
    bool is_commit;
};

void request_serve(fuse_req_t req, const struct operation *operation, struct request *request);
void request_retry_woken(struct server *server);

/* Runs `body` as `operation.body` would be run. */
int request_run(struct request *request, request_body_fn *body);
/* Runs it as one step of a view's transaction. */
int request_step(struct request *request, struct view *view, const struct fs_identity *identity,
                 uint32_t flags, request_body_fn *body);
/* Commits a transaction that the kernel has not seen, and has the reply wait for what it must. */
int request_commit(struct request *request, struct txn *txn, bool sync);
struct fs_call request_call(const struct request *request, struct txn *txn);
void request_hold_view(struct request *request, struct view *view);

/* Keeps the path of txn_conflict in the view, as far as the caller may know it. */
void request_note_conflict(const struct request *request, struct view *view);

/* Runs it without noting what it reads, so that in a view it never waits for a lock. */
int request_peek(struct request *request, request_body_fn *body);

/* As caller_system_call, but after -E_WAIT the request is attempted again, for some seconds.
 */
int request_system_call(const struct request *request, struct system_call *call);

/* Whether a notifier's thread has caused the request: see refresh.h. */
bool request_is_refresh(fuse_req_t req);

/* The lane of the tree that the request's node is in. */
static inline struct lane *request_lane(const struct request *request)
{
    return request->target.view ? &request->target.view->lane : &request->server->lane;
}

static inline struct waits *request_waits(const struct request *request)
{
    return &request->server->fs.engine.volume.waits;
}

/* Returns -E_WAIT, for one of the lane's jobs to end. */
static inline int request_await_lane(const struct request *request, const struct lane *lane)
{
    return wait_for(request_waits(request), WAIT_KERNEL, wait_subject(lane));
}

/* reply.c */
void reply_fill_stat(const struct inode *inode, struct stat *stat);
/* Counts the lookup. False if memory ran out. */
bool reply_fill_entry(struct request *request, const struct target *target,
                      const struct inode *inode, struct fuse_entry_param *entry);
/* Answers with an entry, or with an open file if `file` is set; undoes the count if that fails. */
void reply_entry(struct request *request, const struct target *target, double seconds,
                 const struct fuse_file_info *file);
/* Replies for struct operation: with request->inode, or request->out. */
void reply_with_entry(struct request *request);
void reply_with_attr(struct request *request);
void reply_with_bytes(struct request *request);

/* ops_data.c: loads request->inode, without the set-id bits that a change of its content clears. */
int load_for_change(struct request *request, const struct fs_call *call);

/* Each fills in its handlers. */
void ops_add_names(struct fuse_lowlevel_ops *ops);
void ops_add_attributes(struct fuse_lowlevel_ops *ops);
void ops_add_data(struct fuse_lowlevel_ops *ops);
void ops_add_durability(struct fuse_lowlevel_ops *ops);
void ops_add_allocate(struct fuse_lowlevel_ops *ops);
void ops_add_listings(struct fuse_lowlevel_ops *ops);
void ops_add_ioctl(struct fuse_lowlevel_ops *ops);

#endif
