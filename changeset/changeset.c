#include "changeset/changeset.h"

#include <errno.h>
#include <stdlib.h>

enum {
    UNINDEXED_WRITES_MAX = 8
};

static void account(struct changeset *set, int64_t bytes)
{
    assert(bytes >= 0 || set->memory >= (uint64_t)-bytes);
    set->memory += (uint64_t)bytes;
    if (set->memory_total)
        *set->memory_total += (uint64_t)bytes;
}

void changeset_charge(struct changeset *set, uint64_t bytes)
{
    account(set, (int64_t)bytes);
}

static void free_write(struct write *write)
{
    assert(!write->plan.room.version);
    if (write->item) /* after a commit all three are NULL, and the calls would count */
        free(write->item);
    if (write->base)
        free(write->base);
    if (write->was)
        free(write->was);
    if (!write->is_lent)
        free(write);
}

void changeset_clear(struct changeset *set)
{
    while (set->first) {
        struct write *write = set->first;
        set->first = write->next;
        free_write(write);
    }
    set->count = 0;
    keytable_forget(&set->index);
    rangeset_clear(&set->reads);
    account(set, -(int64_t)set->memory);
    set->step_writes = NULL;
    set->whole_blocks = 0;
}

int changeset_add_read(struct changeset *set, struct key_range range)
{
    assert(!key_less(range.last, range.first));
    const size_t spans = set->reads.count;
    const int rc = rangeset_add(&set->reads, range);
    account(set, ((int64_t)set->reads.count - (int64_t)spans) * RANGESET_SPAN_BYTES);
    return rc;
}

void changeset_forget_reads(struct changeset *set)
{
    account(set, -(int64_t)set->reads.count * RANGESET_SPAN_BYTES);
    rangeset_clear(&set->reads);
}

static bool is_whole_block(const struct item *item)
{
    return item && item->size == BLOCK_BYTES;
}

struct item *changeset_take(struct changeset *set, struct item **value)
{
    struct item *item = *value;
    if (!item)
        return NULL;
    account(set, -(int64_t)item_memory(item));
    set->whole_blocks -= is_whole_block(item);
    *value = NULL;
    return item;
}

static void drop_item(struct changeset *set, struct item **value)
{
    if (*value)
        free(changeset_take(set, value));
}

/* The pointer that leads to a write, or should. If there is an index, the write is in it. */
static struct write **link_to(struct changeset *set, struct write *write)
{
    if (set->index.count > 0) {
        struct write *before = CONTAINER_OF(keymap_previous(&write->node), struct write, node);
        return before ? &before->next : &set->first;
    }
    struct write **link = &set->first;
    while (*link && key_less((*link)->node.key, write->node.key))
        link = &(*link)->next;
    return link;
}

static void insert(struct changeset *set, struct write *write)
{
    if (set->count++ == UNINDEXED_WRITES_MAX && set->index.count == 0) {
        for (struct write *earlier = set->first; earlier; earlier = earlier->next)
            keytable_insert(&set->index, &earlier->entry);
    }
    if (set->index.count > 0)
        keytable_insert(&set->index, &write->entry);
    struct write **link = link_to(set, write);
    assert(!*link || key_less(write->node.key, (*link)->node.key));
    write->next = *link;
    *link = write;
}

static struct write *add_write(struct changeset *set, struct key key, struct write_base base)
{
    const bool is_lent = set->lent != set->lent_end;
    struct write *write = is_lent ? set->lent++ : malloc(sizeof(*write));
    if (!write)
        return NULL;
    *write = (struct write){
        .node.key = key, .base_seq = base.seq, .first_step = set->step, .is_lent = is_lent};
    if (base.item && !(write->base = item_copy(base.item))) {
        free_write(write);
        return NULL;
    }
    insert(set, write);
    account(set, (int64_t)(sizeof(*write) + item_memory(write->base)));
    return write;
}

static void remove_write(struct changeset *set, struct write *write)
{
    account(set, -(int64_t)(sizeof(*write) + item_memory(write->base)));
    *link_to(set, write) = write->next;
    set->count--;
    if (set->index.count > 0)
        keytable_remove(&set->index, &write->entry);
    free_write(write);
}

static void set_item(struct changeset *set, struct write *write, struct item *item)
{
    if (write->step == set->step) {
        drop_item(set, &write->item);
    } else {
        write->conflicts_in_step = false;
        write->step = set->step;
        write->was = write->item;
        write->did_conflict = write->rules.conflicts;
        write->next_in_step = set->step_writes;
        set->step_writes = write;
    }
    write->item = item;
    account(set, item_memory(item));
    set->whole_blocks += is_whole_block(item);
}

int changeset_write_at(struct changeset *set, struct write **at, struct key key, struct item *item,
                       struct write_rules rules, struct write_base base)
{
    assert(set->step > 0 && rules.merge < MERGE_RULES);
    assert(!item || key_equal(item->node.key, key));
    assert(!*at || key_equal((*at)->node.key, key));
    struct write *write = *at = *at ? *at : add_write(set, key, base);
    if (!write) {
        free(item);
        return -ENOMEM;
    }
    set_item(set, write, item);
    write->rules.conflicts |= rules.conflicts;
    write->conflicts_in_step |= rules.conflicts;
    if (rules.merge == MERGE_THREE_WAY)
        write->rules.merge = rules.merge;
    return 0;
}

int changeset_write(struct changeset *set, struct key key, struct item *item,
                    struct write_rules rules, struct write_base base)
{
    struct write *write = changeset_find(set, key);
    return changeset_write_at(set, &write, key, item, rules, base);
}

static bool is_inline(const struct item *item)
{
    return item && !item_is_external(item);
}

static bool has_changed_since_base(const struct write *write, const struct item *latest)
{
    const struct item *base = write->base;
    return base && is_inline(latest) && latest->size == base->size &&
           memcmp(base->bytes, latest->bytes, base->size) != 0;
}

void write_merge_into(const struct write *write, const struct item *latest, merge_fn *merge,
                      struct item *earlier)
{
    if (is_inline(earlier) && has_changed_since_base(write, latest))
        merge(write->base, latest, earlier);
}

/* What undoing the step would bring back shares the base, and so is merged too. */
void write_merge(struct write *write, const struct item *latest, merge_fn *merge)
{
    if (!has_changed_since_base(write, latest))
        return;
    assert(write->rules.merge == MERGE_THREE_WAY && !item_is_external(write->base));
    write_merge_into(write, latest, merge, write->item);
    write_merge_into(write, latest, merge, write->was);
    memcpy(write->base->bytes, latest->bytes, write->base->size);
}

void changeset_keep_step(struct changeset *set)
{
    for (struct write *write = set->step_writes; write; write = write->next_in_step)
        drop_item(set, &write->was);
    set->step_writes = NULL;
}

void changeset_undo_step(struct changeset *set)
{
    while (set->step_writes) {
        struct write *write = set->step_writes;
        assert(write->step == set->step);
        set->step_writes = write->next_in_step;
        drop_item(set, &write->item);
        write->item = write->was;
        write->was = NULL;
        write->rules.conflicts = write->did_conflict;
        if (write->first_step == set->step)
            remove_write(set, write);
    }
}

void changeset_check(const struct changeset *set)
{
    uint64_t memory = set->reads.count * RANGESET_SPAN_BYTES;
    uint64_t whole_blocks = 0;
    size_t count = 0;
    for (struct write *write = changeset_first(set); write; write = changeset_next(write)) {
        assert(changeset_find(set, write->node.key) == write);
        assert(!write->next || key_less(write->node.key, write->next->node.key));
        assert(!write->was && write->first_step > 0 && write->step <= set->step);
        assert(!write->item || key_equal(write->item->node.key, write->node.key));
        assert(!write->base || write->rules.merge == MERGE_THREE_WAY);
        memory += sizeof(*write) + item_memory(write->item) + item_memory(write->base);
        whole_blocks += is_whole_block(write->item);
        count++;
    }
    assert(!set->step_writes && count == set->count);
    assert(set->index.count == count || (set->index.count == 0 && count <= UNINDEXED_WRITES_MAX));
    assert(memory <= set->memory); /* the rest is its owner's */
    assert(whole_blocks == set->whole_blocks);
    assert(!set->memory_total || *set->memory_total >= set->memory);
}
