/* Messages as a stream of bytes. A message is one or more frames:
 *
 *   head:u32  bytes
 *
 * The head holds the number of bytes, at most TLS_FRAME_BYTES_MAX, and has TLS_FRAME_MORE set
 * unless the frame ends its message.
 */
#ifndef REPL_TRANSPORT_TLS_FRAME_H
#define REPL_TRANSPORT_TLS_FRAME_H

#include "base/buffer.h"
#include "base/codec.h"
#include "base/error.h"
#include "repl/transport/net.h"

enum {
    TLS_FRAME_HEAD_BYTES = 4,
    TLS_FRAME_BYTES_MAX = 1 << 16,
    TLS_FRAME_MORE = 1 << 30
};

/* Frames that wait to be sent. Zeroed memory is an empty one. */
struct tls_outbox {
    struct buffer stream;
    size_t taken; /* from the front of the stream */
};

/* Adds the whole message or nothing. */
int tls_outbox_add(struct tls_outbox *outbox, const uint8_t *bytes, size_t size);
size_t tls_outbox_size(const struct tls_outbox *outbox);
const uint8_t *tls_outbox_front(const struct tls_outbox *outbox);
void tls_outbox_take(struct tls_outbox *outbox, size_t size);
void tls_outbox_clear(struct tls_outbox *outbox);

/* The message that is arriving. Zeroed memory is an empty one. */
struct tls_inbox {
    struct buffer message;
    uint8_t head[TLS_FRAME_HEAD_BYTES];
    uint32_t head_size; /* so far */
    uint32_t awaited;   /* of the frame's bytes, once its head is complete */
    bool more;
};

/* Takes the next piece of the stream, and hands the listener each message that it completes. After
 * an error the stream cannot go on. */
int tls_inbox_feed(struct tls_inbox *inbox, struct decoder piece, size_t message_bytes_max,
                   const struct net_listener *listener, struct error *error);
void tls_inbox_clear(struct tls_inbox *inbox);

#endif
