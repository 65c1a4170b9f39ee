/* etcd through its gRPC interface: a commit is one transaction of puts. */
#include <err.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"
#include "bench/commit/engine.h"
#include "bench/commit/grpc.h"
#include "bench/common/program.h"

/* The numbers of the fields that are used, from etcd's protocol buffers. */
enum {
    FIELD_TXN_SUCCESS = 2,
    FIELD_OP_PUT = 2,
    FIELD_PUT_KEY = 1,
    FIELD_PUT_VALUE = 2,
    FIELD_RANGE_KEY = 1,
    FIELD_RANGE_REPLY_PAIR = 2,
    FIELD_PAIR_VALUE = 5
};

enum {
    WIRE_TYPE_BITS = 3,
    WIRE_VARINT = 0,
    WIRE_BYTES = 2
};

/* The most operations that etcd allows in one transaction by default. */
#define TXN_OPS_MAX 128

struct session {
    struct grpc *grpc;
    struct buffer request, op, put;
};

static void *session_open(const struct workload *workload, uint32_t client)
{
    struct session *session = program_allocate(1, sizeof(*session));

    (void)client;
    session->grpc = grpc_open(workload->path);
    return session;
}

static void session_close(void *opaque)
{
    struct session *session = opaque;

    grpc_close(session->grpc);
    buffer_free(&session->request);
    buffer_free(&session->op);
    buffer_free(&session->put);
    free(session);
}

static void add_field(struct buffer *message, uint32_t field, const void *bytes, size_t size)
{
    uint8_t head[2 * VARINT_BYTES_MAX];
    struct encoder out = encoder_make(head, sizeof(head));

    encode_varint(&out, field << WIRE_TYPE_BITS | WIRE_BYTES);
    encode_varint(&out, size);
    if (buffer_append(message, head, (size_t)(out.at - head)) < 0 ||
        buffer_append(message, bytes, size) < 0)
        errx(EXIT_FAILURE, "cannot hold a request to etcd");
}

/* Empty if the message lacks the field. */
static struct decoder find_field(struct decoder message, uint32_t field)
{
    while (decoder_left(&message) > 0) {
        const uint64_t tag = decode_varint(&message);
        const uint64_t number = decode_varint(&message);

        if (tag % (1 << WIRE_TYPE_BITS) == WIRE_VARINT)
            continue;

        const uint8_t *bytes = decode_bytes(&message, number);
        if (bytes && tag >> WIRE_TYPE_BITS == field)
            return decoder_make(bytes, (size_t)number);
    }
    return decoder_make(NULL, 0);
}

static int put_some(struct session *session, const struct record_set *set, size_t first, size_t end)
{
    struct decoder reply;

    session->request.size = 0;
    for (size_t i = first; i < end; i++) {
        session->put.size = session->op.size = 0;
        add_field(&session->put, FIELD_PUT_KEY, &set->keys[i], sizeof(set->keys[i]));
        add_field(&session->put, FIELD_PUT_VALUE, record_set_value(set, i), set->size);
        add_field(&session->op, FIELD_OP_PUT, session->put.bytes, session->put.size);
        add_field(&session->request, FIELD_TXN_SUCCESS, session->op.bytes, session->op.size);
    }
    return grpc_call(session->grpc, "/etcdserverpb.KV/Txn", &session->request, &reply);
}

static int session_commit(void *session, const struct record_set *set)
{
    return put_some(session, set, 0, set->count);
}

static int session_create(void *session, const struct record_set *set)
{
    int result = 0;

    for (size_t first = 0; result == 0 && first < set->count; first += TXN_OPS_MAX)
        result = put_some(session, set, first, (size_t)min_u64(first + TXN_OPS_MAX, set->count));
    return result;
}

static void session_read(void *opaque, const struct record_set *set)
{
    struct session *session = opaque;

    for (size_t i = 0; i < set->count; i++) {
        struct decoder reply;

        session->request.size = 0;
        add_field(&session->request, FIELD_RANGE_KEY, &set->keys[i], sizeof(set->keys[i]));

        const int result =
            grpc_call(session->grpc, "/etcdserverpb.KV/Range", &session->request, &reply);
        if (result < 0)
            errx(EXIT_FAILURE, "cannot read from etcd: %s", strerror(-result));

        const struct decoder value =
            find_field(find_field(reply, FIELD_RANGE_REPLY_PAIR), FIELD_PAIR_VALUE);
        engine_deliver(set, i, value.at, decoder_left(&value));
    }
}

const struct engine engine_etcd = {
    .name = "etcd",
    .open = session_open,
    .close = session_close,
    .commit = session_commit,
    .create = session_create,
    .read = session_read,
};
