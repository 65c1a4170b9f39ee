#include "changeset/codec.h"

#include <errno.h>
#include <stdlib.h>

enum {
    WRITE_HEAD_BYTES = 4
};

static bool is_portable(enum record_type type)
{
    return type == RECORD_PUT || type == RECORD_PATCH || type == RECORD_DELETE ||
           type == RECORD_RESERVE;
}

static size_t change_bytes(const struct change *change)
{
    switch (change->type) {
    case CHANGE_SNAPSHOT:
        return 1 + varint_bytes(change->seq);
    case CHANGE_READ:
        return 1 + key_bytes(change->range.first) + key_bytes(change->range.last);
    case CHANGE_WRITE:
        return WRITE_HEAD_BYTES + (change->has_base ? record_bytes(&change->base) : 0) +
               record_bytes(&change->record);
    case CHANGE_RECORD:
        break;
    }
    return record_bytes(&change->record);
}

int change_encode(struct buffer *out, size_t limit, const struct change *change)
{
    const size_t size = change_bytes(change);
    assert(size <= CHANGE_BYTES_MAX);
    if (size > limit || out->size > limit - size)
        return -E2BIG;
    if (buffer_reserve(out, size) < 0)
        return -ENOMEM;
    struct encoder encoder = encoder_make(out->bytes + out->size, size);
    if (change->type != CHANGE_RECORD)
        encode_u8(&encoder, (uint8_t)change->type);
    if (change->type == CHANGE_SNAPSHOT)
        encode_varint(&encoder, change->seq);
    if (change->type == CHANGE_READ) {
        encode_key(&encoder, change->range.first);
        encode_key(&encoder, change->range.last);
    }
    if (change->type == CHANGE_WRITE) {
        encode_u8(&encoder, (uint8_t)change->rules.merge);
        encode_u8(&encoder, change->rules.conflicts);
        encode_u8(&encoder, change->has_base);
        if (change->has_base)
            record_encode(&encoder, &change->base);
    }
    if (change->type == CHANGE_WRITE || change->type == CHANGE_RECORD) {
        assert(is_portable(change->record.type));
        record_encode(&encoder, &change->record);
    }
    assert(encoder_room(&encoder) == 0);
    out->size += size;
    return 0;
}

static void decode_record(struct decoder *in, struct record *record)
{
    if (!record_decode(in, record) || !is_portable(record->type))
        decoder_fail(in);
    record->block = 0; /* a RESERVE's is another store's, or a placeholder */
}

static void decode_write(struct decoder *in, struct change *change)
{
    const uint8_t merge = decode_u8(in);
    const uint8_t conflicts = decode_u8(in);
    const uint8_t has_base = decode_u8(in);
    if (merge >= MERGE_RULES || conflicts > 1 || has_base > (merge == MERGE_THREE_WAY)) {
        decoder_fail(in);
        return;
    }
    change->rules = (struct write_rules){(enum merge_rule)merge, conflicts};
    change->has_base = has_base;
    if (has_base)
        decode_record(in, &change->base);
    decode_record(in, &change->record);
    if (!in->failed && (change->record.type == RECORD_PATCH ||
                        (has_base && (change->base.type != RECORD_PUT ||
                                      !key_equal(change->base.key, change->record.key)))))
        decoder_fail(in);
}

bool change_decode(struct decoder *in, struct change *change)
{
    if (in->failed || decoder_left(in) == 0)
        return false;
    if (*in->at < CHANGE_SNAPSHOT) {
        change->type = CHANGE_RECORD;
        decode_record(in, &change->record);
        return !in->failed;
    }
    change->type = (enum change_type)decode_u8(in);
    if (change->type == CHANGE_SNAPSHOT) {
        change->seq = decode_varint(in);
    } else if (change->type == CHANGE_READ) {
        change->range.first = decode_key(in);
        change->range.last = decode_key(in);
        if (key_less(change->range.last, change->range.first))
            decoder_fail(in);
    } else if (change->type == CHANGE_WRITE) {
        decode_write(in, change);
    } else {
        decoder_fail(in);
    }
    return !in->failed;
}

struct encoding {
    struct buffer *out;
    size_t limit;
    int result;
};

static bool fails_to_encode_read(void *context, struct key_range range)
{
    struct encoding *encoding = context;
    const struct change read = {.type = CHANGE_READ, .range = range};
    encoding->result = change_encode(encoding->out, encoding->limit, &read);
    return encoding->result < 0;
}

static struct change change_of(const struct write *write)
{
    struct change change = {.type = CHANGE_WRITE,
                            .record = {.type = RECORD_DELETE, .key = write->node.key},
                            .rules = write->rules,
                            .has_base = write->base != NULL};
    if (write->item)
        change.record = item_portable_record(write->item);
    if (change.record.type == RECORD_RESERVE)
        change.record.block = 1; /* a record must name one */
    if (write->base)
        change.base = item_portable_record(write->base);
    return change;
}

int changeset_encode(const struct changeset *set, uint64_t snapshot_seq, struct buffer *out,
                     size_t limit)
{
    const struct change snapshot = {.type = CHANGE_SNAPSHOT, .seq = snapshot_seq};
    struct encoding encoding = {out, limit, change_encode(out, limit, &snapshot)};
    if (encoding.result == 0)
        (void)rangeset_any(&set->reads, fails_to_encode_read, &encoding);
    for (struct write *write = changeset_first(set); write && encoding.result == 0;
         write = changeset_next(write)) {
        const struct change change = change_of(write);
        encoding.result = change_encode(out, limit, &change);
    }
    return encoding.result;
}

/* The base may be from an older snapshot than the set's, so it is merged again when next read. */
int changeset_add(struct changeset *set, const struct change *change)
{
    if (change->type == CHANGE_READ)
        return changeset_add_read(set, change->range);
    assert(change->type == CHANGE_WRITE);
    struct item *base = NULL;
    struct item *item = NULL;
    int rc = change->has_base ? item_redo(NULL, &change->base, &base) : 0;
    if (rc == 0)
        rc = item_redo(NULL, &change->record, &item);
    if (rc == 0)
        rc = changeset_write(set, change->record.key, item, change->rules,
                             (struct write_base){base, UINT64_MAX});
    free(base);
    return rc;
}
