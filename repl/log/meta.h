/* Where a member's store stands in the cluster's history, and the Raft metadata that records it.
 *
 * Every commit of a member carries this metadata, and so does every superblock:
 *
 *   flags:u8  index  term  objects            the count before the commit, for rolling it back
 *   if flags & 2 (full):
 *     config_index  length  config  floor_seq  floor_index  name_seed:u64  gap_count
 *     and for each gap:  first:key  last:key  base
 *
 * Flag 1: there are gaps. Bits 4 and 5: the commit is the entry `index`, of that kind; 0 if it is
 * no entry. Metadata that is not full leaves the other fields as they were.
 */
#ifndef REPL_LOG_META_H
#define REPL_LOG_META_H

#include "dev/super.h"

enum {
    CONFIG_BYTES_MAX = 1100,
    GAPS_MAX = 8
};

/* As libraft has them. */
enum entry_kind {
    ENTRY_NONE,
    ENTRY_COMMIT,
    ENTRY_BARRIER,
    ENTRY_CONFIG
};

/* The members, in libraft's encoding of a configuration. */
struct config {
    uint64_t index; /* of the entry that made it */
    uint32_t length;
    uint8_t bytes[CONFIG_BYTES_MAX];
};

/* A place in the cluster's history. */
struct log_point {
    uint64_t index;
    uint64_t term;
    struct config config;
};

/* Keys that are yet to be fetched. They are as of entry `base` or later; 0 trusts none of them. */
struct gap {
    struct key_range range;
    uint64_t base;
};

struct applied_state {
    struct log_point last;
    /* Each commit after floor_seq is one entry, counting on from floor_index. */
    uint64_t floor_seq;
    uint64_t floor_index;
    uint64_t name_seed;
    uint32_t gap_count;
    struct gap gaps[GAPS_MAX]; /* in order */
};

struct commit_meta {
    enum entry_kind kind;
    bool full;
    uint64_t index;
    uint64_t term;
    uint64_t objects;
};

/* Fills `bytes`, of SUPER_RAFT_BYTES_MAX, and returns the length. `applied` is read only if the
 * metadata is full. */
uint32_t meta_encode(const struct commit_meta *meta, const struct applied_state *applied,
                     uint8_t *bytes);
/* Also brings `applied` up to date. False if the bytes are malformed. */
bool meta_decode(const uint8_t *bytes, uint32_t length, struct commit_meta *meta,
                 struct applied_state *applied);
/* Full metadata, for a superblock or for a commit that is no entry. */
uint32_t applied_encode(const struct applied_state *applied, uint64_t objects, uint8_t *bytes);

/* Moves the point past one more entry. */
void log_point_advance(struct log_point *last, enum entry_kind kind, uint64_t term,
                       const uint8_t *data, size_t size);

bool config_is_well_formed(const uint8_t *bytes, size_t size);
void config_encode(struct encoder *out, const struct config *config);
void config_decode(struct decoder *in, struct config *config);

/* The first gap that overlaps the range, or NULL. */
const struct gap *applied_gap_in(const struct applied_state *applied, struct key_range range);
/* Moves to a later point without the entries between, which makes every key a gap. */
void applied_fast_forward(struct applied_state *applied, const struct log_point *last);
/* The first gap's keys up to `last` have been fetched. */
void applied_fill(struct applied_state *applied, struct key last);

#endif
