#include "repl/transport/tls_frame.h"

#include "base/util.h"

#include <errno.h>

/* An emptied buffer keeps this much for the next message, and gives back what a rare one took. */
#define KEPT_BYTES_MAX (4 * MIB)

static void recycle(struct buffer *buffer)
{
    if (buffer->capacity > KEPT_BYTES_MAX)
        buffer_free(buffer);
    buffer->size = 0;
}

int tls_outbox_add(struct tls_outbox *outbox, const uint8_t *bytes, size_t size)
{
    struct buffer *stream = &outbox->stream;
    /* Closing the gap only once it is the larger part keeps the cost of a byte constant. */
    if (outbox->taken > tls_outbox_size(outbox)) {
        memmove(stream->bytes, tls_outbox_front(outbox), tls_outbox_size(outbox));
        stream->size -= outbox->taken;
        outbox->taken = 0;
    }
    const size_t room = size + (size / TLS_FRAME_BYTES_MAX + 1) * TLS_FRAME_HEAD_BYTES;
    const int result = buffer_reserve(stream, room);
    if (result < 0)
        return result;
    struct encoder out = encoder_make(stream->bytes + stream->size, room);
    struct decoder in = decoder_make(bytes, size);
    do {
        const uint32_t length = (uint32_t)min_u64(decoder_left(&in), TLS_FRAME_BYTES_MAX);
        encode_u32(&out, length | (length < decoder_left(&in) ? TLS_FRAME_MORE : 0));
        if (length > 0)
            encode_bytes(&out, decode_bytes(&in, length), length);
    } while (decoder_left(&in) > 0);
    stream->size += room - encoder_room(&out);
    return 0;
}

size_t tls_outbox_size(const struct tls_outbox *outbox)
{
    return outbox->stream.size - outbox->taken;
}

const uint8_t *tls_outbox_front(const struct tls_outbox *outbox)
{
    return outbox->stream.bytes + outbox->taken;
}

void tls_outbox_take(struct tls_outbox *outbox, size_t size)
{
    assert(size <= tls_outbox_size(outbox));
    outbox->taken += size;
    if (tls_outbox_size(outbox) == 0) {
        recycle(&outbox->stream);
        outbox->taken = 0;
    }
}

void tls_outbox_clear(struct tls_outbox *outbox)
{
    buffer_free(&outbox->stream);
    *outbox = (struct tls_outbox){0};
}

static int feed_head(struct tls_inbox *inbox, struct decoder *piece, size_t message_bytes_max,
                     struct error *error)
{
    const uint32_t size =
        (uint32_t)min_u64(decoder_left(piece), TLS_FRAME_HEAD_BYTES - inbox->head_size);
    decode_copy(piece, inbox->head + inbox->head_size, size);
    inbox->head_size += size;
    if (inbox->head_size < TLS_FRAME_HEAD_BYTES)
        return 0;

    struct decoder in = decoder_make(inbox->head, sizeof(inbox->head));
    const uint32_t head = decode_u32(&in);
    inbox->more = (head & TLS_FRAME_MORE) != 0;
    inbox->awaited = head & ~(uint32_t)TLS_FRAME_MORE;
    if (inbox->awaited > TLS_FRAME_BYTES_MAX)
        return error_set(error, -EMSGSIZE, "it sent a frame of %u bytes, and the limit is %d",
                         inbox->awaited, TLS_FRAME_BYTES_MAX);
    if (inbox->awaited > message_bytes_max - inbox->message.size)
        return error_set(error, -EMSGSIZE, "it sent a message over the limit of %zu bytes",
                         message_bytes_max);
    return 0;
}

static int feed_body(struct tls_inbox *inbox, struct decoder *piece,
                     const struct net_listener *listener, struct error *error)
{
    const uint32_t size = (uint32_t)min_u64(decoder_left(piece), inbox->awaited);
    const uint8_t *bytes = decode_bytes(piece, size);
    inbox->awaited -= size;
    if (inbox->awaited == 0)
        inbox->head_size = 0;
    const bool ends = inbox->awaited == 0 && !inbox->more;
    if (ends && inbox->message.size == 0) {
        listener->receive(listener->context, bytes, size);
        return 0;
    }
    const int result = size > 0 ? buffer_append(&inbox->message, bytes, size) : 0;
    if (result < 0)
        return error_system(error, result, "cannot hold its message");
    if (ends) {
        listener->receive(listener->context, inbox->message.bytes, inbox->message.size);
        recycle(&inbox->message);
    }
    return 0;
}

int tls_inbox_feed(struct tls_inbox *inbox, struct decoder piece, size_t message_bytes_max,
                   const struct net_listener *listener, struct error *error)
{
    int result = 0;
    while (result == 0 && decoder_left(&piece) > 0) {
        if (inbox->head_size < TLS_FRAME_HEAD_BYTES)
            result = feed_head(inbox, &piece, message_bytes_max, error);
        if (result == 0 && inbox->head_size == TLS_FRAME_HEAD_BYTES)
            result = feed_body(inbox, &piece, listener, error);
    }
    return result;
}

void tls_inbox_clear(struct tls_inbox *inbox)
{
    buffer_free(&inbox->message);
    *inbox = (struct tls_inbox){0};
}
