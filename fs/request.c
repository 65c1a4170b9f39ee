/* A request's life: attempts, waits and the reply. */
#include "fs/request.h"

#include <errno.h>
#include <stdlib.h>

void requests_init(struct requests *requests, struct fs *fs)
{
    *requests = (struct requests){.fs = fs};
    TAILQ_INIT(&requests->waiting);
    TAILQ_INIT(&requests->woken);
}

static void fail_wait(struct request *request)
{
    static const int errors[] = {
        [AWAITING_CHANGE] = EIO, [AWAITING_CONFIRMATION] = EROFS, [AWAITING_READ] = E_ROLLED_BACK};
    const bool device_failed = engine_failure(request_engine(request));
    request->answer.result = device_failed ? -EIO : -errors[request->awaiting];
    request->needs_seq = 0;
}

static int await_commit(struct request *request)
{
    if (request->needs_seq == 0)
        return 0;
    struct engine *engine = request_engine(request);
    const int rc = request->awaiting == AWAITING_READ
                       ? engine_await_read(engine, request->needs_seq)
                       : engine_await(engine, request->needs_seq);
    if (rc == -EIO)
        fail_wait(request);
    return rc == -E_WAIT ? rc : 0;
}

/* Returns whether the request can be answered. */
static bool advance(struct request *request)
{
    const struct request_maker *maker = request->maker;
    engine_unpark(request_engine(request), &request->parking);
    if (!request->is_done) {
        request->answer.result =
            maker->attempt ? maker->attempt(request) : request_perform(request);
        assert(request->answer.result <= 0);
        request->is_done = request->answer.result != -E_WAIT;
        if (!request->is_done)
            return false;
        engine_unpark(request_engine(request), &request->parking);
    }
    const int durable = await_commit(request);
    return (maker->await ? maker->await(request, durable) : durable) == 0;
}

static void reply(struct request *request)
{
    assert(request->state != REQUEST_OVER && !request->parking.waiter.is_parked);
    struct buffer bytes = request->answer.bytes; /* the maker may use its memory again at once */
    request->state = REQUEST_OVER;
    request->answer.result = result_errno(request->answer.result);
    request->maker->reply(request);
    buffer_free(&bytes);
}

static void on_woken(struct waiter *waiter)
{
    struct request *request = CONTAINER_OF(waiter, struct request, parking.waiter);
    assert(request->state == REQUEST_PARKED);
    request->state = REQUEST_WOKEN;
    TAILQ_INSERT_TAIL(&request->requests->woken, request, by_waking);
    request->requests->woken_count++;
}

static void park(struct request *request)
{
    if (request->maker->park)
        request->maker->park(request);
    request->state = REQUEST_PARKED;
    request->parking.waiter.woken = on_woken;
    engine_park(request_engine(request), &request->parking);
}

static const void *keep(uint8_t **at, const void *bytes, size_t size)
{
    if (!bytes)
        return NULL;
    *at += size;
    return memcpy(*at - size, bytes, size);
}

static struct request *copy(const struct request *request)
{
    const struct fs_op *op = &request->op;
    const size_t bytes = request->maker->copied_bytes;
    const size_t name_size = op->name ? strlen(op->name) + 1 : 0;
    const size_t other_size = op->other_name ? strlen(op->other_name) + 1 : 0;
    const size_t data_size = op->data && !request->is_done ? op->size : 0;
    assert(bytes >= sizeof(*request));
    struct request *kept = malloc(bytes + data_size + name_size + other_size);
    if (!kept)
        return NULL;
    memcpy(kept, request, bytes);
    uint8_t *at = (uint8_t *)kept + bytes;
    kept->op.data = keep(&at, op->data, data_size);
    kept->op.name = keep(&at, op->name, name_size);
    kept->op.other_name = keep(&at, op->other_name, other_size);
    return kept;
}

void requests_submit(struct requests *requests, struct request *request)
{
    assert(request->state == REQUEST_NEW && request->maker && request->op.code < FS_OPCODES);
    request->requests = requests;
    request->arrived_ns = engine_now_ns(&requests->fs->engine);
    if (!advance(request)) {
        struct request *kept = request->maker->copied_bytes > 0 ? copy(request) : request;
        if (kept) {
            TAILQ_INSERT_TAIL(&requests->waiting, kept, by_arrival);
            park(kept);
            return;
        }
        request->answer.result =
            request->is_done ? -EIO : -ENOMEM; /* EIO: the outcome is unknown */
    }
    reply(request);
}

static void leave_woken(struct request *request)
{
    assert(request->state == REQUEST_WOKEN && request->requests->woken_count > 0);
    TAILQ_REMOVE(&request->requests->woken, request, by_waking);
    request->requests->woken_count--;
    request->state = REQUEST_RUNNING;
}

size_t requests_resume(struct requests *requests)
{
    size_t answered = 0;
    for (size_t left = requests->woken_count; left > 0 && requests->woken_count > 0; left--) {
        struct request *request = TAILQ_FIRST(&requests->woken);
        leave_woken(request);
        if (!advance(request)) {
            park(request);
            continue;
        }
        const bool is_copy = request->maker->copied_bytes > 0;
        TAILQ_REMOVE(&requests->waiting, request, by_arrival);
        assert(TAILQ_FIRST(&requests->woken) != request);
        reply(request);
        if (is_copy)
            free(request);
        answered++;
    }
    return answered;
}

void request_wake(struct request *request)
{
    waits_wake_one(request_waits(request), &request->parking.waiter);
}

void requests_roll_back(struct requests *requests, uint64_t seq)
{
    assert(seq > 0);
    struct request *request;
    TAILQ_FOREACH(request, &requests->waiting, by_arrival) {
        if (request->needs_seq >= seq) {
            request->is_done = true; /* it may have committed, and then waited for something else */
            fail_wait(request);
            request_wake(request);
        }
    }
}

void request_cancel(struct request *request)
{
    if (request->state == REQUEST_NEW || request->state == REQUEST_OVER)
        return;
    assert(request->maker->copied_bytes == 0 && request->state != REQUEST_RUNNING);
    if (request->state == REQUEST_WOKEN)
        leave_woken(request);
    engine_unpark(request_engine(request), &request->parking);
    TAILQ_REMOVE(&request->requests->waiting, request, by_arrival);
    buffer_free(&request->answer.bytes);
    request->state = REQUEST_OVER;
}
