#include "repl/log/meta.h"

#include "base/record.h"
#include "repl/transport/net.h"

enum {
    CONFIG_VERSION = 1,
    FLAG_FULL = 2,
    KIND_SHIFT = 4,
    KIND_MASK = 3
};

void log_point_advance(struct log_point *last, enum entry_kind kind, uint64_t term,
                       const uint8_t *data, size_t size)
{
    last->index++;
    last->term = term;
    if (kind == ENTRY_CONFIG && size > 0) {
        last->config.index = last->index;
        last->config.length = (uint32_t)size;
        memcpy(last->config.bytes, data, size);
    }
}

/* libraft's decoder trusts its input. Its format is: version:u8  count:u64, then for each member:
 * id:u64  address  NUL  role:u8. */
bool config_is_well_formed(const uint8_t *bytes, size_t size)
{
    struct decoder in = decoder_make(bytes, size);
    const uint8_t version = decode_u8(&in);
    const uint64_t count = decode_u64(&in);
    for (uint64_t i = 0; i < count && !in.failed; i++) {
        const uint64_t id = decode_u64(&in);
        uint32_t length = 0;
        while (decode_u8(&in) != 0)
            length++;
        decode_u8(&in);
        if (id == 0 || length == 0 || length >= NET_ADDRESS_BYTES)
            decoder_fail(&in);
    }
    return !in.failed && size <= CONFIG_BYTES_MAX && version == CONFIG_VERSION && count > 0;
}

void config_encode(struct encoder *out, const struct config *config)
{
    encode_varint(out, config->index);
    encode_varint(out, config->length);
    encode_bytes(out, config->bytes, config->length);
}

void config_decode(struct decoder *in, struct config *config)
{
    config->index = decode_varint(in);
    config->length = decode_bounded(in, CONFIG_BYTES_MAX);
    decode_copy(in, config->bytes, config->length);
    if (config->length > 0 && !config_is_well_formed(config->bytes, config->length))
        decoder_fail(in);
}

uint32_t meta_encode(const struct commit_meta *meta, const struct applied_state *applied,
                     uint8_t *bytes)
{
    struct encoder out = encoder_make(bytes, SUPER_RAFT_BYTES_MAX);
    const bool partial = meta->full && applied->gap_count > 0;
    encode_u8(&out, (uint8_t)((uint32_t)meta->kind << KIND_SHIFT | (meta->full ? FLAG_FULL : 0) |
                              (partial ? RECORD_RAFT_PARTIAL : 0)));
    encode_varint(&out, meta->index);
    encode_varint(&out, meta->term);
    encode_varint(&out, meta->objects);
    if (meta->full) {
        config_encode(&out, &applied->last.config);
        encode_varint(&out, applied->floor_seq);
        encode_varint(&out, applied->floor_index);
        encode_u64(&out, applied->name_seed);
        encode_varint(&out, applied->gap_count);
        for (uint32_t i = 0; i < applied->gap_count; i++) {
            encode_key(&out, applied->gaps[i].range.first);
            encode_key(&out, applied->gaps[i].range.last);
            encode_varint(&out, applied->gaps[i].base);
        }
    }
    return (uint32_t)(out.at - bytes);
}

bool meta_decode(const uint8_t *bytes, uint32_t length, struct commit_meta *meta,
                 struct applied_state *applied)
{
    struct decoder in = decoder_make(bytes, length);
    const uint8_t flags = decode_u8(&in);
    meta->kind = (enum entry_kind)(flags >> KIND_SHIFT & KIND_MASK);
    meta->full = flags & FLAG_FULL;
    applied->last.index = meta->index = decode_varint(&in);
    applied->last.term = meta->term = decode_varint(&in);
    meta->objects = decode_varint(&in);
    if (meta->full) {
        config_decode(&in, &applied->last.config);
        applied->floor_seq = decode_varint(&in);
        applied->floor_index = decode_varint(&in);
        applied->name_seed = decode_u64(&in);
        applied->gap_count = decode_bounded(&in, GAPS_MAX);
        for (uint32_t i = 0; i < applied->gap_count; i++) {
            applied->gaps[i].range.first = decode_key(&in);
            applied->gaps[i].range.last = decode_key(&in);
            applied->gaps[i].base = decode_varint(&in);
        }
    }
    return decoder_done(&in) && (meta->full || meta->kind != ENTRY_NONE);
}

uint32_t applied_encode(const struct applied_state *applied, uint64_t objects, uint8_t *bytes)
{
    const struct commit_meta meta = {ENTRY_NONE, true, applied->last.index, applied->last.term,
                                     objects};
    return meta_encode(&meta, applied, bytes);
}

const struct gap *applied_gap_in(const struct applied_state *applied, struct key_range range)
{
    for (uint32_t i = 0; i < applied->gap_count; i++) {
        if (key_range_overlaps(applied->gaps[i].range, range))
            return &applied->gaps[i];
    }
    return NULL;
}

void applied_fast_forward(struct applied_state *applied, const struct log_point *last)
{
    /* The old gaps keep their bases, and what lay between them is as of the last applied entry. */
    struct gap gaps[2 * GAPS_MAX + 1];
    uint32_t count = 0;
    uint64_t oldest = applied->last.index;
    struct key next = KEY_MIN;
    for (uint32_t i = 0; i < applied->gap_count; i++) {
        const struct gap *gap = &applied->gaps[i];
        if (key_less(next, gap->range.first))
            gaps[count++] = (struct gap){{next, key_before(gap->range.first)}, applied->last.index};
        gaps[count++] = *gap;
        oldest = min_u64(oldest, gap->base);
        next = key_after(gap->range.last);
    }
    if (count == 0 || !key_equal(next, KEY_MIN))
        gaps[count++] = (struct gap){{next, KEY_MAX}, applied->last.index};
    if (count > GAPS_MAX) {
        gaps[0] = (struct gap){KEY_RANGE_ALL, oldest};
        count = 1;
    }
    memcpy(applied->gaps, gaps, count * sizeof(gaps[0]));
    applied->gap_count = count;
    applied->last = *last;
}

void applied_fill(struct applied_state *applied, struct key last)
{
    struct gap *gaps = applied->gaps;
    assert(applied->gap_count > 0);
    if (key_less(last, gaps[0].range.last))
        gaps[0].range.first = key_after(last);
    else
        memmove(gaps, gaps + 1, --applied->gap_count * sizeof(gaps[0]));
}
