/* The recent entries, in memory, in the form in which they are sent.
 *
 * A commit's entry is the varint `next_id` and then a change set of bare records (see
 * changeset/codec.h), which holds values in place of extents, since each member has its own blocks.
 * A configuration's entry is its bytes.
 *
 * An entry that replay.c reads back starts with the log's own records, EXTENT and SPILL among them,
 * and a lost one keeps those. The change set's codec refuses them, so whatever may meet such an
 * entry reads it with record_decode.
 */
#ifndef REPL_LOG_ENTRIES_H
#define REPL_LOG_ENTRIES_H

#include "base/buffer.h"
#include "base/record.h"
#include "repl/log/meta.h"

struct entry {
    enum entry_kind kind;
    bool lost;   /* a part of it could not be read back from the device, so it is never sent */
    bool nosync; /* this member made it, and told its number at once */
    uint64_t term;
    uint64_t seq;     /* of the commit that applied it; 0 until then */
    uint64_t objects; /* the store's count before that */
    struct buffer data;
};

struct entries {
    uint64_t first; /* the index of the first, or of the next if there are none */
    struct buffer array;
    uint64_t memory;
};

static inline uint64_t entries_end(const struct entries *entries)
{
    return entries->first + BUFFER_COUNT(&entries->array, struct entry);
}

/* NULL if it is not here. Valid until the entries next change. */
struct entry *entries_at(const struct entries *entries, uint64_t index);
uint64_t entry_memory(const struct entry *entry);

/* Makes the next append unable to fail. */
int entries_reserve(struct entries *entries);
/* Takes over the entry's data, even if it fails. */
int entries_append(struct entries *entries, struct entry *entry);
void entries_drop_from(struct entries *entries, uint64_t index);
void entries_drop_before(struct entries *entries, uint64_t index);
/* Drops them all. The next has this index. */
void entries_reset(struct entries *entries, uint64_t first);

/* Building and reading a commit's entry. */
int entry_begin(struct buffer *data, uint64_t next_id);
/* Nothing, for an entry of another kind. */
struct decoder entry_records(enum entry_kind kind, const uint8_t *data, size_t size,
                             uint64_t *next_id);

#endif
