#include "base/record.h"

#include <errno.h>

static bool has_block(enum record_type type)
{
    return type == RECORD_EXTENT || type == RECORD_RESERVE || type == RECORD_CLAIM;
}

static bool has_bytes(enum record_type type)
{
    return type == RECORD_PUT || type == RECORD_PATCH || type == RECORD_SPILL ||
           type == RECORD_RAFT;
}

void record_encode(struct encoder *to, const struct record *record)
{
    /* A copy stays in registers: any byte that is stored could alias *to. */
    struct encoder out = *to;
    const enum record_type type = record->type;
    encode_u8(&out, (uint8_t)type);
    if (record_has_key(record))
        encode_key(&out, record->key);
    if (type == RECORD_SPILL)
        encode_key(&out, record->last);
    if (type == RECORD_PATCH) {
        encode_varint(&out, record->size);
        encode_varint(&out, record->offset);
    }
    if (has_block(type))
        encode_varint(&out, record->block);
    if (type == RECORD_EXTENT)
        encode_u64(&out, record->checksum);
    if (type == RECORD_CLAIM)
        encode_varint(&out, record->size);
    if (has_bytes(type)) {
        encode_varint(&out, record->length);
        encode_bytes(&out, record->bytes, record->length);
    }
    to->at = out.at;
}

int record_append(struct buffer *buffer, const struct record *record)
{
    const uint32_t size = record_bytes(record);
    if (buffer_reserve(buffer, size) < 0)
        return -ENOMEM;
    struct encoder out = encoder_make(buffer->bytes + buffer->size, size);
    record_encode(&out, record);
    buffer->size += size;
    return 0;
}

bool record_decode(struct decoder *in, struct record *record)
{
    if (decoder_left(in) == 0)
        return false;
    const enum record_type type = (enum record_type)decode_u8(in);
    *record = (struct record){.type = type};
    if (type < RECORD_PUT || type > RECORD_RAFT)
        decoder_fail(in);
    if (record_has_key(record))
        record->key = decode_key(in);
    if (type == RECORD_SPILL) {
        record->last = decode_key(in);
        if (key_less(record->last, record->key))
            decoder_fail(in);
    }
    if (type == RECORD_PATCH) {
        record->size = decode_bounded(in, BLOCK_BYTES);
        record->offset = decode_bounded(in, record->size);
    }
    if (has_block(type)) {
        record->block = decode_varint(in);
        if (record->block == 0)
            decoder_fail(in);
    }
    if (type == RECORD_EXTENT)
        record->checksum = decode_u64(in);
    if (type == RECORD_CLAIM)
        record->size = decode_bounded(in, RECORD_CLAIM_BLOCKS_MAX);
    if (has_bytes(type)) {
        record->length =
            decode_bounded(in, type == RECORD_PATCH ? record->size - record->offset : BLOCK_BYTES);
        record->bytes = decode_bytes(in, record->length);
    }
    return !in->failed;
}

struct key_range record_range(const struct record *record)
{
    return (struct key_range){record->key,
                              record->type == RECORD_SPILL ? record->last : record->key};
}

struct record record_split(struct record *record, uint32_t length)
{
    assert(length < record->length);
    struct record first = *record;
    first.length = length;
    if (record->type == RECORD_PUT) {
        record->type = RECORD_PATCH;
        record->size = record->length;
        record->offset = 0;
    }
    assert(record->type == RECORD_PATCH);
    record->offset += length;
    record->bytes += length;
    record->length -= length;
    return first;
}
