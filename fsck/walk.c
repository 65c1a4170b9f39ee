#include "fsck/walk.h"

#include "fsck/blocks.h"
#include "fsck/findings.h"

struct walk {
    struct check *check;
    const struct walker *walker;
    bool whole;
    bool started;
    struct btree_key floor; /* every key from here on must lie above it */
    bool visited;
    struct btree_key last; /* the last that was visited */
};

static void report_node(const struct walk *walk, const struct btree_ref *ref, const char *fault)
{
    findings_add(walk->check, walk->walker->kind, "the node of %s at block %" PRIu64 " %s",
                 walk->walker->name, ref->blocks[0], fault);
}

/* A key that a search would miss is still visited, if it is in order. Returns whether all were
 * within bounds. */
static bool visit_leaf(struct walk *walk, const struct btree_page *page, struct btree_key bound)
{
    const bool within = (!walk->started || btree_key_less(walk->floor, page->entries[0].key)) &&
                        !btree_key_less(bound, page->entries[page->count - 1].key);
    for (uint32_t i = 0; i < page->count && !walk->check->failure; i++) {
        if (walk->visited && !btree_key_less(walk->last, page->entries[i].key))
            continue;
        walk->visited = true;
        walk->last = page->entries[i].key;
        walk->walker->visit(walk->check, &page->entries[i], walk->walker->context);
    }
    return within;
}

/* `above` is the parent's level, or 0 for the root. */
static void walk_node(struct walk *walk, const struct btree_ref *ref, uint32_t above,
                      struct btree_key bound)
{
    struct check *check = walk->check;
    struct stripe stripe;
    struct transfer *transfer = NULL;
    /* A node that is reached twice could make the walk endless. */
    if (btree_ref_stripe(ref, &check->volume, &stripe) &&
        !(idmap_find(&check->shared, ref->blocks[0]) &&
          idmap_find(&check->shared, ref->blocks[1]))) {
        blocks_own(check, ref->blocks, 2);
        transfer = blocks_read_stripe(check, &stripe, walk->walker->name);
    }
    struct btree_page page;
    if (!transfer || !btree_page_decode(transfer->data, &page) ||
        (above > 0 && page.level != above - 1)) {
        report_node(walk, ref, transfer ? "is malformed" : "is lost");
        walk->whole = false;
        transfer_free(transfer);
        return;
    }

    if (page.level == 0 && !visit_leaf(walk, &page, bound))
        report_node(walk, ref, "has keys outside its bounds");
    for (uint32_t i = 0; page.level > 0 && i < page.count && !check->failure; i++) {
        const struct btree_entry *entry = &page.entries[i];
        const struct btree_key limit = btree_key_less(bound, entry->key) ? bound : entry->key;
        struct decoder in = decoder_make(entry->value, entry->length);
        struct btree_ref child;
        btree_ref_decode(&in, &child);
        walk_node(walk, &child, page.level, limit);
        walk->started = true;
        walk->floor = limit;
    }
    transfer_free(transfer);
}

bool walk_tree(struct check *check, const struct btree_ref *root, const struct walker *walker)
{
    struct walk walk = {.check = check, .walker = walker, .whole = true};
    if (root->blocks[0] != 0)
        walk_node(&walk, root, 0, (struct btree_key){KEY_MAX, UINT64_MAX});
    return walk.whole;
}
