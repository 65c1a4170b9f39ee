#include "ckpt/table.h"

enum {
    FLAG_DAMAGED = 1
};

static struct btree_entry finish(struct btree_key key, const uint8_t *value,
                                 const struct encoder *out)
{
    return (struct btree_entry){key, value, (uint32_t)(out->at - value)};
}

struct btree_entry table_encode(const struct table_entry *entry, uint8_t *value)
{
    struct encoder out = encoder_make(value, BTREE_VALUE_BYTES_MAX);
    encode_key(&out, entry->range.first);
    encode_varint(&out, entry->seq);
    encode_u8(&out, entry->heat);
    encode_u8(&out, entry->damaged ? FLAG_DAMAGED : 0);
    stripe_encode(&out, &entry->image);
    return finish((struct btree_key){entry->range.last, 0}, value, &out);
}

bool table_decode(const struct btree_entry *raw, const struct volume *volume,
                  struct table_entry *entry)
{
    struct decoder in = decoder_make(raw->value, raw->length);
    entry->range = (struct key_range){decode_key(&in), raw->key.key};
    entry->seq = decode_varint(&in);
    entry->heat = decode_u8(&in);
    const uint8_t flags = decode_u8(&in);
    entry->damaged = flags & FLAG_DAMAGED;
    stripe_decode(&in, volume, &entry->image);
    return decoder_done(&in) && raw->key.sub == 0 && flags <= FLAG_DAMAGED &&
           entry->heat <= TABLE_HEAT_MAX && !key_less(entry->range.last, entry->range.first);
}

struct btree_entry index_encode(struct key last, const uint64_t *chain, size_t count, size_t nth,
                                uint8_t *value)
{
    struct encoder out = encoder_make(value, BTREE_VALUE_BYTES_MAX);
    const size_t first = nth * INDEX_POSITIONS_MAX;
    for (size_t i = first; i < count && i < first + INDEX_POSITIONS_MAX; i++)
        encode_varint(&out, chain[i] - (i > first ? chain[i - 1] : 0));
    return finish((struct btree_key){last, nth}, value, &out);
}

bool index_decode(const struct btree_entry *raw, uint64_t positions[INDEX_POSITIONS_MAX],
                  uint32_t *count)
{
    struct decoder in = decoder_make(raw->value, raw->length);
    for (*count = 0; decoder_left(&in) > 0 && *count < INDEX_POSITIONS_MAX; ++*count) {
        const uint64_t previous = *count > 0 ? positions[*count - 1] : 0;
        positions[*count] = previous + decode_varint(&in);
        if (*count > 0 && positions[*count] <= previous)
            return false;
    }
    return decoder_done(&in) && *count > 0;
}

struct btree_entry index_encode_spill(uint64_t position, const struct stripe *stripe,
                                      uint8_t *value)
{
    struct encoder out = encoder_make(value, BTREE_VALUE_BYTES_MAX);
    stripe_encode(&out, stripe);
    return finish((struct btree_key){{INDEX_SPILLS, position}, stripe->blocks[0]}, value, &out);
}

bool spill_decode(const uint8_t *bytes, uint32_t length, const struct volume *volume,
                  struct stripe *stripe)
{
    struct decoder in = decoder_make(bytes, length);
    stripe_decode(&in, volume, stripe);
    return decoder_done(&in) && stripe->bytes > 0;
}

uint8_t table_heat_of(uint32_t uses)
{
    return (uint8_t)(uses > 0 ? min_u64((uint64_t)(32 - __builtin_clz(uses)) / 2, TABLE_HEAT_MAX)
                              : 0);
}

uint32_t table_uses_of(uint8_t heat)
{
    return heat > 0 ? UINT32_C(1) << (2 * heat - 1) : 0;
}
