#include "ckpt/describe.h"

#include "ckpt/budget.h"
#include "ckpt/table.h"

#include <errno.h>
#include <stdlib.h>

static int malformed(struct ckpt *ckpt, const char *tree, const struct btree_ref *root)
{
    volume_note_damage(ckpt->volume, tree, root->blocks[0]);
    return -EIO;
}

static int read_entry(struct ckpt *ckpt, struct key key, struct table_entry *entry)
{
    struct btree_entry raw;
    const int rc = btree_seek(&ckpt->table, (struct btree_key){key, 0}, &raw);
    if (rc == -ENOENT && ckpt->super.table.blocks[0] == 0)
        *entry = (struct table_entry){.range = KEY_RANGE_ALL};
    else if (rc < 0 && rc != -ENOENT)
        return rc;
    else if (rc < 0 || !table_decode(&raw, ckpt->volume, entry))
        return malformed(ckpt, "the segment table", &ckpt->super.table);

    const struct segment *next =
        segment_of(keymap_seek(&ckpt->store->segments, entry->range.first));
    if (!key_range_holds(entry->range, key) ||
        (next && key_range_overlaps(segment_range(next), entry->range)))
        return malformed(ckpt, "the segment table", &ckpt->super.table);
    return 0;
}

static int read_chain(struct ckpt *ckpt, struct key last, struct numbers *chain)
{
    for (uint64_t nth = 0;; nth++) {
        struct btree_entry raw;
        const int rc = btree_seek(&ckpt->index, (struct btree_key){last, nth}, &raw);
        if (rc == -ENOENT || (rc == 0 && !key_equal(raw.key.key, last)))
            return 0;
        if (rc < 0)
            return rc;
        uint64_t positions[INDEX_POSITIONS_MAX];
        uint32_t count;
        if (raw.key.sub != nth || chain->count != nth * INDEX_POSITIONS_MAX ||
            !index_decode(&raw, positions, &count))
            return malformed(ckpt, "the log index", &ckpt->super.index);
        if (numbers_reserve(chain, count) < 0)
            return -ENOMEM;
        for (uint32_t i = 0; i < count; i++)
            numbers_push(chain, positions[i]);
    }
}

int describe_segment(struct ckpt *ckpt, struct key key, struct segment **segment)
{
    *segment = store_find(ckpt->store, key);
    if (*segment)
        return 0;

    struct table_entry entry;
    struct numbers chain = {0};
    int rc = read_entry(ckpt, key, &entry);
    if (rc == 0)
        rc = read_chain(ckpt, entry.range.last, &chain);
    struct segment *made = rc == 0 ? malloc(sizeof(*made)) : NULL;
    if (!made) {
        numbers_free(&chain);
        return rc < 0 ? rc : -ENOMEM;
    }
    *made = (struct segment){
        .node.key = entry.range.last,
        .first = entry.range.first,
        .damaged = entry.damaged,
        .image = entry.image,
        .image_seq = entry.seq,
        .heat = table_uses_of(entry.heat),
        .saved_heat = entry.heat,
        .chain = {chain.items, 0, chain.capacity},
    };
    store_add(ckpt->store, made);
    store_chain_from_index(ckpt->store, made, &chain);
    if (!segment_is_hot(made))
        store_unlist_changed(ckpt->store, made);
    *segment = made;
    return 0;
}

void describe_forget(struct ckpt *ckpt, struct segment *segment)
{
    if (segment->state == SEGMENT_ABSENT && segment->chain.count == 0 && !segment->listed)
        store_remove(ckpt->store, segment);
}
