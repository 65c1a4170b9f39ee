/* Where a member's store stands in the cluster's history, and the notes that record that.
 *
 * Every commit of a member carries a note, and so does every superblock:
 *
 *   flags:u8  index  term  objects            the totals's before the commit, for making it void
 *   if flags & 2 (full):
 *     roster_index  length  roster  floor_seq  floor_index  name_seed:u64  gap_count
 *     and for each gap:  first:key  last:key  base
 *
 * Flag 1: there are gaps. Bits 4 and 5: the commit is the entry `index`, of that kind; 0 if it is
 * no entry. A note that is not full leaves the other fields as they were.
 */
#ifndef REPL_STANDING_H
#define REPL_STANDING_H

#include "dev/super.h"

enum {
    ROSTER_BYTES_MAX = 1100,
    GAPS_MAX = 8
};

/* As libraft has them. */
enum entry_kind {
    ENTRY_NONE,
    ENTRY_COMMIT,
    ENTRY_BARRIER,
    ENTRY_ROSTER
};

/* The members, in libraft's encoding of a configuration. */
struct roster {
    uint64_t index; /* of the entry that made it */
    uint32_t length;
    uint8_t bytes[ROSTER_BYTES_MAX];
};

/* A place in the cluster's history. */
struct mark {
    uint64_t index;
    uint64_t term;
    struct roster roster;
};

/* Keys that are yet to be fetched. They are as of entry `base` or later; 0 trusts none of them. */
struct gap {
    struct key_range range;
    uint64_t base;
};

struct standing {
    struct mark mark;
    /* Each commit after floor_seq is one entry, counting on from floor_index. */
    uint64_t floor_seq;
    uint64_t floor_index;
    uint64_t name_seed;
    uint32_t gap_count;
    struct gap gaps[GAPS_MAX]; /* in order */
};

struct note {
    enum entry_kind kind;
    bool full;
    uint64_t index;
    uint64_t term;
    uint64_t objects;
};

/* Fills `bytes`, of SUPER_RAFT_BYTES_MAX, and returns the length. `standing` is read only for a
 * full note. */
uint32_t note_encode(const struct note *note, const struct standing *standing, uint8_t *bytes);
/* Also brings `standing` up to the note. False if it is malformed. */
bool note_decode(const uint8_t *bytes, uint32_t length, struct note *note,
                 struct standing *standing);
/* The full note of a standing that no entry led to. */
uint32_t standing_encode(const struct standing *standing, uint64_t objects, uint8_t *bytes);

/* Moves the mark past one more entry. */
void mark_advance(struct mark *mark, enum entry_kind kind, uint64_t term, const uint8_t *data,
                  size_t size);

bool roster_is_well_formed(const uint8_t *bytes, size_t size);
void roster_encode(struct encoder *out, const struct roster *roster);
void roster_decode(struct decoder *in, struct roster *roster);

/* The first gap that overlaps the range, or NULL. */
const struct gap *standing_gap_in(const struct standing *standing, struct key_range range);
/* Moves to a later mark without the entries between, which makes every key a gap. */
void standing_leap(struct standing *standing, const struct mark *mark);
/* The first gap's keys up to `last` have been fetched. */
void standing_fill(struct standing *standing, struct key last);

#endif
