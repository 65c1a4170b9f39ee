#include "repl/transport/message.h"

#include <errno.h>

void envelope_encode(struct encoder *out, const struct envelope *envelope)
{
    assert(envelope->format >= 1 && envelope->format <= SUPER_FORMAT_NEWEST);
    encode_u8(out, (uint8_t)envelope->format);
    encode_u8(out, (uint8_t)envelope->type);
    encode_u64(out, envelope->cluster);
    encode_u64(out, envelope->from);
    encode_u64(out, envelope->to);
    encode_u8(out, (uint8_t)strlen(envelope->address));
    encode_bytes(out, envelope->address, strlen(envelope->address));
}

bool envelope_decode(struct decoder *in, struct envelope *envelope)
{
    envelope->format = decode_u8(in);
    envelope->type = (enum message_type)decode_u8(in);
    envelope->cluster = decode_u64(in);
    envelope->from = decode_u64(in);
    envelope->to = decode_u64(in);
    const uint32_t length = decode_bounded(in, NET_ADDRESS_BYTES - 1);
    decode_copy(in, envelope->address, length);
    envelope->address[length] = '\0';
    return !in->failed && envelope->format >= 1 && envelope->format <= SUPER_FORMAT_NEWEST &&
           envelope->from != 0 && envelope->address[0] != '\0';
}

int message_add_numbers(struct buffer *body, const uint64_t *numbers, size_t count)
{
    if (buffer_reserve(body, count * VARINT_BYTES_MAX) < 0)
        return -ENOMEM;
    struct encoder out = encoder_make(body->bytes + body->size, count * VARINT_BYTES_MAX);
    for (size_t i = 0; i < count; i++)
        encode_varint(&out, numbers[i]);
    body->size = (size_t)(out.at - body->bytes);
    return 0;
}

int message_add_entry(struct buffer *body, const struct entry *entry)
{
    const uint64_t head[] = {entry->term, entry->kind, entry->data.size};
    const int rc = message_add_numbers(body, head, ARRAY_COUNT(head));
    return rc < 0 ? rc : buffer_append(body, entry->data.bytes, entry->data.size);
}

struct wire_entry message_take_entry(struct decoder *in)
{
    struct wire_entry entry = {.term = decode_varint(in)};
    entry.kind = (enum entry_kind)decode_bounded(in, ENTRY_CONFIG);
    const uint64_t size = decode_varint(in);
    entry.data = decode_bytes(in, size);
    if (in->failed || entry.term == 0 || entry.kind == ENTRY_NONE ||
        (entry.kind == ENTRY_CONFIG && !config_is_well_formed(entry.data, (size_t)size)))
        decoder_fail(in);
    entry.size = in->failed ? 0 : (size_t)size;
    return entry;
}

void fetch_request_encode(struct encoder *out, const struct fetch_request *request)
{
    encode_varint(out, request->serial);
    encode_varint(out, request->index);
    encode_varint(out, request->committed_index);
    encode_varint(out, request->committed_term);
    encode_u8(out, request->wants_part);
    encode_key(out, request->gap.range.first);
    encode_key(out, request->gap.range.last);
    encode_key(out, request->around);
    encode_varint(out, request->gap.base);
    encode_u8(out, request->urgent);
}

bool fetch_request_decode(struct decoder *in, struct fetch_request *request)
{
    request->serial = decode_varint(in);
    request->index = decode_varint(in);
    request->committed_index = decode_varint(in);
    request->committed_term = decode_varint(in);
    request->wants_part = decode_u8(in);
    request->gap.range.first = decode_key(in);
    request->gap.range.last = decode_key(in);
    request->around = decode_key(in);
    request->gap.base = decode_varint(in);
    request->urgent = decode_u8(in);
    return decoder_done(in) && key_range_holds(request->gap.range, request->around);
}

void fetch_part_encode(struct encoder *out, const struct fetch_part *part)
{
    encode_key(out, part->range.first);
    encode_key(out, part->range.last);
    encode_u8(out, part->same);
    encode_varint(out, part->next_id);
    encode_varint(out, part->objects);
}

void fetch_part_decode(struct decoder *in, struct fetch_part *part)
{
    part->range.first = decode_key(in);
    part->range.last = decode_key(in);
    part->same = decode_u8(in);
    part->next_id = decode_varint(in);
    part->objects = decode_varint(in);
    if (key_less(part->range.last, part->range.first))
        decoder_fail(in);
}
