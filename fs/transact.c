/* A request as a transaction of its own. */
#include "fs/request.h"

#include "lapsefs_ioctl.h"

#include <errno.h>

struct fs_call request_call(const struct request *request, struct txn *txn)
{
    const struct credentials *who = &request->who;
    struct fs_call call = {.txn = txn, .uid = who->uid, .gid = who->gid, .identity = who->identity};
    (void)clock_gettime(CLOCK_REALTIME, &call.now);
    return call;
}

void request_committed(struct request *request, const struct txn *txn)
{
    if (txn_is(txn, TXN_PLAIN | TXN_NOSYNC))
        return;
    const struct txn_outcome outcome = txn_outcome(txn);
    request->needs_seq = outcome.needs_seq;
    if (outcome.changes == 0)
        request->awaiting = txn_is(txn, TXN_READ_ONLY) ? AWAITING_READ : AWAITING_CONFIRMATION;
}

static int commit(struct request *request, struct txn *txn)
{
    const struct request_maker *maker = request->maker;
    const int rc = maker->commit ? maker->commit(request, txn)
                                 : fs_commit(request->requests->fs, txn, &request->retry, NULL);
    if (rc == 0)
        request_committed(request, txn);
    return rc;
}

int request_transact(struct request *request, request_body_fn *body, void *context)
{
    struct txn *txn = txn_begin(request_engine(request), TXN_INSTANT | TXN_PLAIN);
    if (!txn)
        return -ENOMEM;
    const struct fs_call call = request_call(request, txn);
    (void)txn_step_begin(txn, &request->retry, 0);
    int rc = txn_step_end(txn, body(context, &call));
    if (rc == 0)
        rc = commit(request, txn);
    txn_end(txn);
    return rc;
}

/* A batch that only reads can be served by a replica. One that came to the primary stays the
 * primary's, so that it fails rather than be served old data after a wait. */
static bool is_a_read(struct request *request, const struct batch *batch)
{
    request->came_to_primary |= !engine_is_replica(request_engine(request));
    return (batch->flags & LAPSEFS_READ_ONLY) || (!batch->changes && !request->came_to_primary);
}

/* Its tests are not run: here they would judge a state that may be old. */
static int refuse(const struct batch *batch, uint8_t *reply)
{
    const int64_t result = -EROFS;
    if (batch->count > 0)
        memcpy(reply + sizeof(struct lapsefs_ioc_batch) + offsetof(struct lapsefs_ioc_op, result),
               &result, sizeof(result));
    return -EROFS;
}

int request_apply(struct request *request, const struct fs_call *call, const struct batch *batch,
                  uint8_t *reply)
{
    assert(!call->txn);
    struct engine *engine = request_engine(request);
    const bool reads = is_a_read(request, batch);
    if (!reads && engine_is_replica(engine))
        return refuse(batch, reply);
    struct fs_call own = *call;
    own.txn = txn_begin(engine, TXN_INSTANT | (reads ? TXN_READ_ONLY : 0) |
                                    (batch->flags & LAPSEFS_NOSYNC ? TXN_NOSYNC : 0));
    if (!own.txn)
        return -ENOMEM;
    (void)txn_step_begin(own.txn, &request->retry, 0);
    const int outcome = txn_step_end(own.txn, batch_run(&own, request->op.ino, batch, reply));
    /* A failure tells of what it read, too. So it is committed, though it has left no write. */
    int rc = outcome == -E_WAIT ? outcome : commit(request, own.txn);
    if (rc == 0)
        rc = outcome;

    const uint64_t seq = rc == 0 ? txn_outcome(own.txn).seq : txn_snapshot_seq(own.txn);
    const uint64_t number = engine_number_of(engine, seq);
    memcpy(reply + offsetof(struct lapsefs_ioc_batch, commit), &number, sizeof(number));
    txn_end(own.txn);
    return rc;
}

static int perform_batch(struct request *request)
{
    const struct fs_op *op = &request->op;
    struct buffer *reply = &request->answer.bytes;
    struct batch batch;
    reply->size = 0;
    int rc = batch_parse(op->data, op->size, &batch);
    if (rc == 0)
        rc = buffer_append(reply, op->data, op->size);
    const struct fs_call call = request_call(request, NULL);
    return rc < 0 ? rc : request_apply(request, &call, &batch, reply->bytes);
}

static int perform(void *context, const struct fs_call *call)
{
    struct request *request = context;
    return fs_perform(call, &request->op, &request->answer);
}

int request_perform(struct request *request)
{
    return request->op.code == FS_BATCH ? perform_batch(request)
                                        : request_transact(request, perform, request);
}
