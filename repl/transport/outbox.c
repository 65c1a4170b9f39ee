#include "repl/transport/outbox.h"

#include "repl/consensus/role.h"
#include "repl/life.h"
#include "repl/member.h"

#include <errno.h>
#include <stdlib.h>

struct outbox {
    struct net *net;
    struct hard_state hard_state;
    bool is_changed; /* the hard state, since the last write began */
    bool is_writing;
    struct buffer held;
    uint64_t sent_bytes;
};

/* A message in `held` is this, then its bytes. */
struct held_head {
    char address[NET_ADDRESS_BYTES];
    size_t size;
};

struct outbox *outbox_new(struct net *net, const struct hard_state *hard_state)
{
    struct outbox *outbox = malloc(sizeof(*outbox));
    if (outbox)
        *outbox = (struct outbox){.net = net, .hard_state = *hard_state};
    return outbox;
}

void outbox_delete(struct outbox *outbox)
{
    if (outbox)
        buffer_free(&outbox->held);
    free(outbox);
}

const struct hard_state *outbox_hard_state(const struct outbox *outbox)
{
    return &outbox->hard_state;
}

struct hard_state *outbox_change_hard_state(struct repl *repl)
{
    repl->outbox->is_changed = true;
    return &repl->outbox->hard_state;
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
        repl->outbox->net->send(repl->outbox->net, head.address, decode_bytes(&in, head.size),
                                head.size);
    }
    repl->outbox->held.size = 0;
    if (repl->outbox->held.capacity > MIB)
        buffer_free(&repl->outbox->held);
}

void outbox_send_bytes(struct repl *repl, const char *address, uint64_t to, enum message_type type,
                       const uint8_t *body, size_t size)
{
    struct envelope envelope = {type, repl->hard_state->cluster, repl->hard_state->id, to,
                                "",   member_format(repl)};
    memcpy(envelope.address, repl->hard_state->address, sizeof(envelope.address));
    uint8_t front[ENVELOPE_BYTES_MAX];
    struct encoder out = encoder_make(front, sizeof(front));
    envelope_encode(&out, &envelope);
    const size_t front_size = (size_t)(out.at - front);

    struct held_head head = {.size = front_size + size};
    strncpy(head.address, address, sizeof(head.address) - 1);
    if (member_is_dead(repl) || buffer_reserve(&repl->outbox->held, sizeof(head) + head.size) < 0)
        return; /* as if the network had lost it */
    (void)buffer_append(&repl->outbox->held, &head, sizeof(head));
    (void)buffer_append(&repl->outbox->held, front, front_size);
    (void)buffer_append(&repl->outbox->held, body, size);
    repl->outbox->sent_bytes += head.size;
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
    const struct raft_configuration *members = role_members(repl);
    for (uint32_t i = 0; i < members->n; i++) {
        const struct raft_server *server = &members->servers[i];
        if (server->id != repl->hard_state->id)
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

void outbox_flush(struct repl *repl)
{
    repl->outbox->net->flush(repl->outbox->net);
}

void outbox_step(struct repl *repl)
{
    if (repl->outbox->is_changed && !repl->outbox->is_writing) {
        repl->outbox->hard_state.serial++;
        repl->outbox->is_changed = false;
        repl->outbox->is_writing = true;
        struct transfer *transfer = hard_state_transfer(repl->volume, repl->hard_state);
        if (transfer)
            transfer_start(transfer, DEV_WRITE_SYNC, on_written, repl);
        else
            member_fail(repl, -ENOMEM, "writing the hard state");
    }
    if (hard_state_is_durable(repl))
        release_held(repl);
    outbox_flush(repl);
}

int outbox_await_sent(struct repl *repl)
{
    if (!hard_state_is_durable(repl))
        return member_wait(repl);
    release_held(repl);
    return 0;
}

size_t outbox_backlog(const struct repl *repl, const char *address)
{
    return repl->outbox->net->backlog(repl->outbox->net, address);
}

uint64_t outbox_sent_bytes(const struct repl *repl)
{
    return repl->outbox->sent_bytes;
}
