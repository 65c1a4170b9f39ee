#include "repl/standing.h"

#include "base/record.h"
#include "repl/net.h"

enum {
    ROSTER_VERSION = 1,
    FLAG_FULL = 2,
    KIND_SHIFT = 4,
    KIND_MASK = 3
};

void mark_advance(struct mark *mark, enum entry_kind kind, uint64_t term, const uint8_t *data,
                  size_t size)
{
    mark->index++;
    mark->term = term;
    if (kind == ENTRY_ROSTER && size > 0) {
        mark->roster.index = mark->index;
        mark->roster.length = (uint32_t)size;
        memcpy(mark->roster.bytes, data, size);
    }
}

/* libraft's decoder trusts its input. Its format is: version:u8  count:u64, then for each member:
 * id:u64  address  NUL  role:u8. */
bool roster_is_well_formed(const uint8_t *bytes, size_t size)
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
    return !in.failed && size <= ROSTER_BYTES_MAX && version == ROSTER_VERSION && count > 0;
}

void roster_encode(struct encoder *out, const struct roster *roster)
{
    encode_varint(out, roster->index);
    encode_varint(out, roster->length);
    encode_bytes(out, roster->bytes, roster->length);
}

void roster_decode(struct decoder *in, struct roster *roster)
{
    roster->index = decode_varint(in);
    roster->length = decode_bounded(in, ROSTER_BYTES_MAX);
    decode_copy(in, roster->bytes, roster->length);
    if (roster->length > 0 && !roster_is_well_formed(roster->bytes, roster->length))
        decoder_fail(in);
}

uint32_t note_encode(const struct note *note, const struct standing *standing, uint8_t *bytes)
{
    struct encoder out = encoder_make(bytes, SUPER_RAFT_BYTES_MAX);
    const bool partial = note->full && standing->gap_count > 0;
    encode_u8(&out, (uint8_t)((uint32_t)note->kind << KIND_SHIFT | (note->full ? FLAG_FULL : 0) |
                              (partial ? RECORD_RAFT_PARTIAL : 0)));
    encode_varint(&out, note->index);
    encode_varint(&out, note->term);
    encode_varint(&out, note->objects);
    if (note->full) {
        roster_encode(&out, &standing->mark.roster);
        encode_varint(&out, standing->floor_seq);
        encode_varint(&out, standing->floor_index);
        encode_u64(&out, standing->name_seed);
        encode_varint(&out, standing->gap_count);
        for (uint32_t i = 0; i < standing->gap_count; i++) {
            encode_key(&out, standing->gaps[i].range.first);
            encode_key(&out, standing->gaps[i].range.last);
            encode_varint(&out, standing->gaps[i].base);
        }
    }
    return (uint32_t)(out.at - bytes);
}

bool note_decode(const uint8_t *bytes, uint32_t length, struct note *note,
                 struct standing *standing)
{
    struct decoder in = decoder_make(bytes, length);
    const uint8_t flags = decode_u8(&in);
    note->kind = (enum entry_kind)(flags >> KIND_SHIFT & KIND_MASK);
    note->full = flags & FLAG_FULL;
    standing->mark.index = note->index = decode_varint(&in);
    standing->mark.term = note->term = decode_varint(&in);
    note->objects = decode_varint(&in);
    if (note->full) {
        roster_decode(&in, &standing->mark.roster);
        standing->floor_seq = decode_varint(&in);
        standing->floor_index = decode_varint(&in);
        standing->name_seed = decode_u64(&in);
        standing->gap_count = decode_bounded(&in, GAPS_MAX);
        for (uint32_t i = 0; i < standing->gap_count; i++) {
            standing->gaps[i].range.first = decode_key(&in);
            standing->gaps[i].range.last = decode_key(&in);
            standing->gaps[i].base = decode_varint(&in);
        }
    }
    return decoder_done(&in) && (note->full || note->kind != ENTRY_NONE);
}

uint32_t standing_encode(const struct standing *standing, uint64_t objects, uint8_t *bytes)
{
    const struct note note = {ENTRY_NONE, true, standing->mark.index, standing->mark.term, objects};
    return note_encode(&note, standing, bytes);
}

const struct gap *standing_gap_in(const struct standing *standing, struct key_range range)
{
    for (uint32_t i = 0; i < standing->gap_count; i++) {
        if (key_range_overlaps(standing->gaps[i].range, range))
            return &standing->gaps[i];
    }
    return NULL;
}

void standing_leap(struct standing *standing, const struct mark *mark)
{
    /* The old gaps keep their bases, and what lay between them is as of the old mark. */
    struct gap gaps[2 * GAPS_MAX + 1];
    uint32_t count = 0;
    uint64_t oldest = standing->mark.index;
    struct key next = KEY_MIN;
    for (uint32_t i = 0; i < standing->gap_count; i++) {
        const struct gap *gap = &standing->gaps[i];
        if (key_less(next, gap->range.first))
            gaps[count++] =
                (struct gap){{next, key_before(gap->range.first)}, standing->mark.index};
        gaps[count++] = *gap;
        oldest = min_u64(oldest, gap->base);
        next = key_after(gap->range.last);
    }
    if (count == 0 || !key_equal(next, KEY_MIN))
        gaps[count++] = (struct gap){{next, KEY_MAX}, standing->mark.index};
    if (count > GAPS_MAX) {
        gaps[0] = (struct gap){KEY_RANGE_ALL, oldest};
        count = 1;
    }
    memcpy(standing->gaps, gaps, count * sizeof(gaps[0]));
    standing->gap_count = count;
    standing->mark = *mark;
}

void standing_fill(struct standing *standing, struct key last)
{
    struct gap *gaps = standing->gaps;
    if (key_less(last, gaps[0].range.last))
        gaps[0].range.first = key_after(last);
    else
        memmove(gaps, gaps + 1, --standing->gap_count * sizeof(gaps[0]));
}
