/* A FUSE request on its way through the engine.
 *
 * A handler fills in a request on its stack and calls request_serve. If an attempt returns
 * -EINPROGRESS the request is copied to the heap and parked, and attempted again at each wake-up.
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
    bool (*holds_renames)(const struct request *request);
    bool in_background; /* the kernel may not tell of a signal */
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
    struct stat attr;

    /* From one attempt to the next. */
    struct target target; /* what `node` stands for */
    struct patience patience;
    uint32_t phase;
    bool interruptible;
    bool hasty; /* it must not wait for locks */
    uint64_t signal_check_ns;
    struct view *view; /* held until the reply */
    struct hold *hold; /* see in_use.h */

    /* The outcome, and what its reply waits for. */
    bool done;
    int result;
    struct inode inode;
    struct buffer out;
    uint64_t needs_seq;
    uint64_t tree_ticket;
    uint64_t view_ticket;
    bool is_commit;
};

void request_serve(fuse_req_t req, const struct operation *operation, struct request *request);
/* Attempts the parked requests, if anything has happened since the last time. */
void request_retry_all(struct server *server);

/* Those that wait for this commit, or a later one, to be durable will get EIO. */
void request_fail_waiters(struct server *server, uint64_t seq);

/* Runs `body` as `operation.body` would be run. */
int request_run(struct request *request, request_body_fn *body);
/* Runs it as one step of a view's transaction. */
int request_step(struct request *request, struct view *view, const struct fs_identity *identity,
                 request_body_fn *body);
/* Commits a transaction that the kernel has not seen, and has the reply wait for what it must. */
int request_commit(struct request *request, struct txn *txn, bool sync);
struct fs_call request_call(const struct request *request, struct txn *txn);
void request_hold_view(struct request *request, struct view *view);

/* Keeps the path of txn.conflict in the view, as far as the caller may know it. */
void request_note_conflict(const struct request *request, struct view *view);

/* Runs it without noting what it reads, so that in a view it never waits for a lock. */
int request_peek(struct request *request, request_body_fn *body);

/* Whether a notifier's thread has caused the request: see refresh.h. */
bool request_is_refresh(fuse_req_t req);

/* The lane of the tree that the request's node is in. */
static inline struct lane *request_lane(const struct request *request)
{
    return request->target.view ? &request->target.view->lane : &request->server->lane;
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

/* Each fills in its handlers. */
void ops_add_names(struct fuse_lowlevel_ops *ops);
void ops_add_attributes(struct fuse_lowlevel_ops *ops);
void ops_add_data(struct fuse_lowlevel_ops *ops);
void ops_add_listings(struct fuse_lowlevel_ops *ops);
void ops_add_ioctl(struct fuse_lowlevel_ops *ops);

#endif
