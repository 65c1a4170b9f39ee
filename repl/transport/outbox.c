#include "repl/transport/outbox.h"

#include "repl/state.h"

#include <errno.h>
#include <stdlib.h>

struct outbox {
    bool is_changed; /* the hard state, since the last write began */
    bool is_writing;
    struct buffer held;
};

/* A message in `held` is this, then its bytes. */
struct held_head {
    char address[NET_ADDRESS_BYTES];
    size_t size;
};

struct outbox *outbox_new(void)
{
    return calloc(1, sizeof(struct outbox));
}

void outbox_delete(struct outbox *outbox)
{
    if (outbox)
        buffer_free(&outbox->held);
    free(outbox);
}

struct hard_state *outbox_change_hard_state(struct repl *repl)
{
    repl->outbox->is_changed = true;
    return &repl->hard_state;
}

static bool hard_state_is_durable(const struct repl *repl)
{
    return !repl->outbox->is_changed && !repl->outbox->is_writing;
}

static void release_held(struct repl *repl)
{
    struct decoder in = decoder_make(repl->outbox->held.bytes, repl->outbox->held.size);
    while (decoder_left(&in) > 0) {
        struct held_head head;
        decode_copy(&in, &head, sizeof(head));
        repl->net->send(repl->net, head.address, decode_bytes(&in, head.size), head.size);
    }
    repl->outbox->held.size = 0;
    if (repl->outbox->held.capacity > MIB)
        buffer_free(&repl->outbox->held);
}

void outbox_send_bytes(struct repl *repl, const char *address, uint64_t to, enum message_type type,
                       const uint8_t *body, size_t size)
{
    struct envelope envelope = {type, repl->hard_state.cluster, repl->hard_state.id, to,
                                "",   member_format(repl)};
    memcpy(envelope.address, repl->hard_state.address, sizeof(envelope.address));
    uint8_t front[ENVELOPE_BYTES_MAX];
    struct encoder out = encoder_make(front, sizeof(front));
    envelope_encode(&out, &envelope);
    const size_t front_size = (size_t)(out.at - front);

    struct held_head head = {.size = front_size + size};
    strncpy(head.address, address, sizeof(head.address) - 1);
    if (repl->dead || buffer_reserve(&repl->outbox->held, sizeof(head) + head.size) < 0)
        return; /* as if the network had lost it */
    (void)buffer_append(&repl->outbox->held, &head, sizeof(head));
    (void)buffer_append(&repl->outbox->held, front, front_size);
    (void)buffer_append(&repl->outbox->held, body, size);
    repl->traffic.sent_bytes += head.size;
    if (hard_state_is_durable(repl))
        release_held(repl);
}

void outbox_send(struct repl *repl, const char *address, uint64_t to, enum message_type type,
                 const struct buffer *body)
{
    outbox_send_bytes(repl, address, to, type, body->bytes, body->size);
}

void outbox_send_all(struct repl *repl, enum message_type type, const uint8_t *body, size_t size)
{
    assert(repl->in_raft);
    for (uint32_t i = 0; i < repl->raft.configuration.n; i++) {
        const struct raft_server *server = &repl->raft.configuration.servers[i];
        if (server->id != repl->hard_state.id)
            outbox_send_bytes(repl, server->address, server->id, type, body, size);
    }
}

static void on_written(struct transfer *transfer, int result)
{
    struct repl *repl = transfer->context;
    transfer_free(transfer);
    if (result < 0)
        member_fail(repl, result, "writing the hard state");
    else
        repl->outbox->is_writing = false;
    member_wake(repl);
}

void outbox_step(struct repl *repl)
{
    if (repl->outbox->is_changed && !repl->outbox->is_writing) {
        repl->hard_state.serial++;
        repl->outbox->is_changed = false;
        repl->outbox->is_writing = true;
        struct transfer *transfer = hard_state_transfer(repl->volume, &repl->hard_state);
        if (transfer)
            transfer_start(transfer, DEV_WRITE_SYNC, on_written, repl);
        else
            member_fail(repl, -ENOMEM, "writing the hard state");
    }
    if (hard_state_is_durable(repl))
        release_held(repl);
    repl->net->flush(repl->net);
}

int outbox_await_sent(struct repl *repl)
{
    if (!hard_state_is_durable(repl))
        return member_wait(repl);
    release_held(repl);
    return 0;
}
