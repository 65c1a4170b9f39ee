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

/* What a commit finds out about a write, between its two halves. */
struct write_plan {
    struct segment *segment; /* NULL if the write changes nothing */
    struct item *old;
    bool external;
    struct item_span difference;
    struct history_room room;
};

/* One key that has been written. */
struct write {
    KEYTABLE_MEMBER;
    struct item *item; /* NULL: deleted */
    struct item *base; /* for a three-way merge: the committed value that `item` came from */
    uint64_t base_seq; /* the snapshot that `base` is up to date with */
    uint64_t first_step;
    struct write_rules rules;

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
    struct keytable writes;
    struct rangeset reads;
    uint64_t whole_blocks; /* of its values, written or reserved */
    uint64_t memory;
    uint64_t *memory_total; /* may be NULL: a sum that follows `memory` */
    uint64_t step;
    struct write *step_writes; /* the latest first */
};

static inline void changeset_init(struct changeset *set, uint64_t *memory_total)
{
    *set = (struct changeset){.memory = 0};
    set->memory_total = memory_total;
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
    return CONTAINER_OF(keymap_first(&set->writes.map), struct write, node);
}

static inline struct write *changeset_next(struct write *write)
{
    return CONTAINER_OF(keymap_next(&write->node), struct write, node);
}

static inline struct write *changeset_find(const struct changeset *set, struct key key)
{
    return CONTAINER_OF(keytable_find(&set->writes, key), struct write, node);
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
