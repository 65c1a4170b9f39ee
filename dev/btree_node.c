#include "dev/btree_node.h"

void btree_ref_encode(struct encoder *out, const struct btree_ref *ref)
{
    encode_u64(out, ref->blocks[0]);
    encode_u64(out, ref->blocks[1]);
    encode_u64(out, ref->checksum);
}

void btree_ref_decode(struct decoder *in, struct btree_ref *ref)
{
    ref->blocks[0] = decode_u64(in);
    ref->blocks[1] = decode_u64(in);
    ref->checksum = decode_u64(in);
}

bool btree_ref_stripe(const struct btree_ref *ref, const struct volume *volume,
                      struct stripe *stripe)
{
    *stripe = (struct stripe){BLOCK_BYTES, ref->checksum, {ref->blocks[0], ref->blocks[1]}};
    return volume_holds(volume, ref->blocks[0]) && volume_holds(volume, ref->blocks[1]);
}

void btree_page_encode(const struct btree_page *page, uint8_t *block)
{
    assert(page->level < BTREE_LEVELS_MAX && page->count > 0 && page->count <= BTREE_ENTRIES_MAX);
    struct encoder out = encoder_make(block, BLOCK_BYTES);
    encode_u8(&out, (uint8_t)page->level);
    encode_u8(&out, 0);
    encode_u16(&out, (uint16_t)page->count);
    for (uint32_t i = 0; i < page->count; i++) {
        const struct btree_entry *entry = &page->entries[i];
        assert(i == 0 || btree_key_less(entry[-1].key, entry->key));
        encode_u64(&out, entry->key.key.hi);
        encode_u64(&out, entry->key.key.lo);
        encode_u64(&out, entry->key.sub);
        encode_u16(&out, (uint16_t)entry->length);
        encode_bytes(&out, entry->value, entry->length);
    }
    memset(out.at, 0, encoder_room(&out));
}

bool btree_page_decode(const uint8_t *block, struct btree_page *page)
{
    struct decoder in = decoder_make(block, BLOCK_BYTES);
    page->level = decode_u8(&in);
    const uint8_t zero = decode_u8(&in);
    page->count = decode_u16(&in);
    if (page->level >= BTREE_LEVELS_MAX || zero != 0 || page->count == 0 ||
        page->count > BTREE_ENTRIES_MAX)
        return false;

    for (uint32_t i = 0; i < page->count; i++) {
        struct btree_entry *entry = &page->entries[i];
        entry->key.key.hi = decode_u64(&in);
        entry->key.key.lo = decode_u64(&in);
        entry->key.sub = decode_u64(&in);
        entry->length = decode_u16(&in);
        entry->value = decode_bytes(&in, entry->length);
        const bool fits = page->level == 0 ? entry->length <= BTREE_VALUE_BYTES_MAX
                                           : entry->length == BTREE_REF_BYTES;
        if (in.failed || !fits || (i > 0 && !btree_key_less(entry[-1].key, entry->key)))
            return false;
    }
    return true;
}
