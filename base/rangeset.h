/* A set of keys, kept as disjoint ranges. Zeroed memory is an empty set. */
#ifndef BASE_RANGESET_H
#define BASE_RANGESET_H

#include "base/keymap.h"

struct rangeset {
    struct keymap spans;
    size_t count;
};

enum {
    RANGESET_SPAN_BYTES = 80 /* the memory that one range takes */
};

int rangeset_add(struct rangeset *set, struct key_range range);
bool rangeset_overlaps(const struct rangeset *set, struct key_range range);
bool rangeset_covers(const struct rangeset *set, struct key_range range);
/* Finds the first key of the range that the set lacks. */
bool rangeset_first_gap(const struct rangeset *set, struct key_range range, struct key *key);
/* Finds the first run of keys in the range that the set lacks. */
bool rangeset_first_missing(const struct rangeset *set, struct key_range range,
                            struct key_range *missing);
/* Visits the ranges in order, until `visit` returns true. Returns whether it did. */
bool rangeset_any(const struct rangeset *set, bool (*visit)(void *context, struct key_range range),
                  void *context);
void rangeset_clear(struct rangeset *set);

#endif
