/* A change set: what a transaction has read, and what it has written, with the rule by which each
 * write merges with other commits. changeset/codec.h gives its bytes.
 *
 * 1. It refers to nothing in the store: a write holds its whole value, and the value that it came
 *    from if a merge needs that.
 * 2. A key is written at most once, however often it is changed.
 * 3. Writes are made in steps. The present step can be undone; reads never are.
 * 4. `memory` counts all that it holds.
 */
#ifndef CHANGESET_CHANGESET_H
#define CHANGESET_CHANGESET_H

#include "base/rangeset.h"
#include "store/history.h"

/* How a write meets a commutative change that another commit has made to the same key. */
enum merge_rule {
    MERGE_LAST_WINS,
    MERGE_THREE_WAY, /* by a merge_fn */
    MERGE_RULES
};

/* Brings the changes that led from `base` to `latest` into `mine`, whose size stays. All are
 * inline. */
typedef void merge_fn(const struct item *base, const struct item *latest, struct item *mine);

struct write_rules {
    enum merge_rule merge;
    bool conflicts; /* with whoever has read the key; else it is commutative */
};

#define WRITE_RULES_USUAL ((struct write_rules){MERGE_LAST_WINS, .conflicts = true})

/* What a commit finds out about a write, between its two halves. */
struct write_plan {
    struct segment *segment; /* NULL if the write changes nothing */
    struct item *old;
    bool is_located; /* the read before the write has found these two */
    bool external;
    struct item_span difference;
    struct history_room room;
};

/* One key that has been written. */
struct write {
    KEYTABLE_MEMBER;
    struct write *next; /* by key */
    struct item *item;  /* NULL: deleted */
    struct item *base;  /* for a three-way merge: the committed value that `item` came from */
    uint64_t base_seq;  /* the snapshot that `base` is up to date with */
    uint64_t first_step;
    struct write_rules rules;
    bool is_lent; /* it lies in the owner's room */

    /* Of the step that last wrote it, and to undo that. */
    bool conflicts_in_step;
    bool did_conflict;
    uint64_t step;
    struct item *was;
    struct write *next_in_step;

    struct write_plan plan;
};

/* Zeroed memory is an empty one. Only changeset/ writes its fields. */
struct changeset {
    struct write *first;
    size_t count;
    struct keytable index; /* of all the writes; empty while a few are quicker to walk */
    struct rangeset reads;
    uint64_t whole_blocks; /* of its values, written or reserved */
    uint64_t memory;
    uint64_t *memory_total; /* may be NULL: a sum that follows `memory` */
    uint64_t step;
    struct write *step_writes; /* the latest first */
    struct write *lent;        /* the rest of its owner's room for writes */
    struct write *lent_end;
};

static inline void changeset_init(struct changeset *set, uint64_t *memory_total)
{
    *set = (struct changeset){.memory = 0};
    set->memory_total = memory_total;
}

/* Its first writes go there, and so need no allocation. The room must outlive them. */
static inline void changeset_lend(struct changeset *set, struct write *room, size_t count)
{
    set->lent = room;
    set->lent_end = room + count;
}

/* Leaves it empty. */
void changeset_clear(struct changeset *set);
/* Counts memory that its owner holds on its account, until it is cleared. */
void changeset_charge(struct changeset *set, uint64_t bytes);

/* ---- Reads ---- */

int changeset_add_read(struct changeset *set, struct key_range range);
void changeset_forget_reads(struct changeset *set);

/* ---- Writes, in the order of their keys ---- */

static inline struct write *changeset_first(const struct changeset *set)
{
    return set->first;
}

static inline struct write *changeset_next(struct write *write)
{
    return write->next;
}

/* The first write at or after `key`. */
static inline struct write *changeset_seek(const struct changeset *set, struct key key)
{
    struct write *write = set->first;
    if (set->index.count > 0)
        return CONTAINER_OF(keymap_seek(&set->index.map, key), struct write, node);
    while (write && key_less(write->node.key, key))
        write = write->next;
    return write;
}

static inline struct write *changeset_first_in(const struct changeset *set, struct key_range range)
{
    struct write *write = changeset_seek(set, range.first);
    return write && !key_less(range.last, write->node.key) ? write : NULL;
}

static inline struct write *changeset_find(const struct changeset *set, struct key key)
{
    if (set->index.count > 0)
        return CONTAINER_OF(keytable_find(&set->index, key), struct write, node);
    struct write *write = set->first;
    while (write && !key_equal(write->node.key, key))
        write = write->next;
    return write;
}

/* The committed value that a key's first write starts from. */
struct write_base {
    const struct item *item; /* NULL: none, or no merge will need it */
    uint64_t seq;
};

/* Makes `item`, or with NULL nothing, the key's value. Takes over the item, even if it fails. A key
 * that has had a conflicting write, or a three-way merge, keeps that. */
int changeset_write(struct changeset *set, struct key key, struct item *item,
                    struct write_rules rules, struct write_base base);
/* The same for a caller that has looked the key up: *at is what changeset_find gave, and becomes
 * the key's write. */
int changeset_write_at(struct changeset *set, struct write **at, struct key key, struct item *item,
                       struct write_rules rules, struct write_base base);

/* Brings the commutative changes that led to `latest` into a write. It can be merged again. */
void write_merge(struct write *write, const struct item *latest, merge_fn *merge);
/* The same for an earlier value of the write. It must come before write_merge. */
void write_merge_into(const struct write *write, const struct item *latest, merge_fn *merge,
                      struct item *earlier);

/* Gives up a write's `item` or `was` to the caller, and leaves NULL. */
struct item *changeset_take(struct changeset *set, struct item **value);

/* ---- Steps ---- */

static inline void changeset_begin_step(struct changeset *set)
{
    assert(!set->step_writes);
    set->step++;
}

void changeset_keep_step(struct changeset *set);
void changeset_undo_step(struct changeset *set);

/* Asserts all its invariants, between steps. It takes time by its size. */
void changeset_check(const struct changeset *set);

#endif
