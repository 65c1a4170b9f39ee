/* A request is a value: who asks, what is asked, and where the answer goes. It knows nothing of how
 * it arrived, so anything that can fill one in can use the file system.
 *
 * 1. It is attempted at once. After -E_WAIT it is parked, and attempted again from the start when
 *    what it waits for has come.
 * 2. Once an attempt has a result the request is done, and is never attempted again. Its reply may
 *    still wait: for the commit that it made or read to be durable, and for whatever its maker
 * adds.
 * 3. It gets exactly one reply, unless it is cancelled.
 */
#ifndef FS_REQUEST_H
#define FS_REQUEST_H

#include "fs/batch.h"
#include "fs/fs.h"
#include "fs/op.h"

#include <sys/types.h>

struct request;

/* Those of a mapped page's write-back are all zero: the kernel does not know who stored to it. */
struct credentials {
    uint32_t uid;
    uint32_t gid;
    pid_t pid;                          /* the thread, if it is on this machine; else 0 */
    const struct fs_identity *identity; /* NULL: its maker has checked the permissions */
};

/* What a maker of requests supplies. Only `reply` is needed. */
struct request_maker {
    /* Of the maker's own structure, which begins with the request. One that must be parked is
     * copied, with its operation's names and data. 0: it stays in place until its reply. */
    size_t copied_bytes;
    /* In place of request_perform. */
    int (*attempt)(struct request *request);
    /* In place of fs_commit, in request_transact. */
    int (*commit)(struct request *request, struct txn *txn);
    /* Once it is done. Returns 0 if it may be answered, or -E_WAIT. `durable` is the same for the
     * commit that it waits for. */
    int (*await)(struct request *request, int durable);
    /* Comes before it is parked, and may still name what it waits for. */
    void (*park)(struct request *request);
    /* The answer's result is an errno by now. Its bytes are freed afterwards. */
    void (*reply)(struct request *request);
};

/* Why a reply waits for a commit, which decides its error if that is rolled back. */
enum awaiting {
    AWAITING_CHANGE,       /* EIO: the outcome is unknown */
    AWAITING_CONFIRMATION, /* EROFS: it changed nothing, and the member was not the primary */
    AWAITING_READ,         /* ESTALE: what it read is gone */
};

struct request {
    /* Its maker fills in these, and zeroes the rest. */
    uint64_t id; /* tells it from its maker's other requests */
    const struct request_maker *maker;
    struct credentials who;
    struct fs_op op;

    struct fs_answer answer;
    struct requests *requests;
    uint64_t arrived_ns;
    struct retry_state retry;
    bool came_to_primary;
    bool is_done;
    enum awaiting awaiting;
    uint64_t needs_seq;

    struct parking parking;
    enum {
        REQUEST_NEW,
        REQUEST_PARKED,
        REQUEST_WOKEN,
        REQUEST_RUNNING, /* again, after it was woken */
        REQUEST_OVER,
    } state;
    TAILQ_ENTRY(request) by_arrival;
    TAILQ_ENTRY(request) by_waking;
};

TAILQ_HEAD(request_list, request);

/* The requests that one file system has under way. */
struct requests {
    struct fs *fs;
    struct request_list waiting; /* parked or woken, oldest first */
    struct request_list woken;
    size_t woken_count;
};

void requests_init(struct requests *requests, struct fs *fs);
/* Attempts it. Its reply may come before this returns. */
void requests_submit(struct requests *requests, struct request *request);
/* Attempts those that have been woken. Any that are woken meanwhile wait for the next call.
 * Returns how many it has answered. */
size_t requests_resume(struct requests *requests);
/* The commits from this one on are being rolled back: fails those that wait for one. */
void requests_roll_back(struct requests *requests, uint64_t seq);

/* Has a parked request attempted again, whatever it waits for. */
void request_wake(struct request *request);
/* Gives up a request that was not copied. It gets no reply, and may or may not have had its effect.
 * One that is over, or was never submitted, is left alone. */
void request_cancel(struct request *request);

/* ---- For attempts ---- */

static inline struct engine *request_engine(const struct request *request)
{
    return &request->requests->fs->engine;
}

static inline struct waits *request_waits(const struct request *request)
{
    return engine_waits(request_engine(request));
}

/* A call by the request's caller, now. */
struct fs_call request_call(const struct request *request, struct txn *txn);

/* Does its operation as a transaction of its own: a plain call, or a batch. */
int request_perform(struct request *request);

typedef int request_body_fn(void *context, const struct fs_call *call);

/* Runs `body` as a plain call, and commits it if that succeeds. */
int request_transact(struct request *request, request_body_fn *body, void *context);
/* Runs a batch beneath the request's inode, and commits it. `call` is without a transaction, and
 * `reply` a copy of the batch. */
int request_apply(struct request *request, const struct fs_call *call, const struct batch *batch,
                  uint8_t *reply);
/* The request has committed this transaction: has its reply wait for what that needs. */
void request_committed(struct request *request, const struct txn *txn);

#endif
