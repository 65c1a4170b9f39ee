/* What members say to one another. Numbers are varints unless marked.
 *
 * Envelope:  format:u8  type:u8  cluster:u64  from:u64  to:u64 (0: anyone)  length:u8  address
 *
 *   1 APPEND       term  prev_index  prev_term  commit  count, then: term  kind:u8  size  data
 *   2 APPENDED     term  rejected  last_index
 *   3 VOTE         term  last_index  last_term  disrupt:u8  pre_vote:u8
 *   4 VOTED        term  granted:u8  pre_vote:u8
 *   5 BEHIND       term  index  index_term      the log no longer has what the receiver needs
 *   6 TAKE_OVER    term  last_index  last_term
 *   7 BUSY         ms
 *   8 JOIN
 *   9 ORDER        order:u8  member:u64
 *  10 OBEYED       order:u8  member:u64
 *  11 GOSSIP       count, then: member:u64  lag; then keys, of the hot segments
 *  12 FETCH        serial  index  committed_index  committed_term  wants_part:u8
 *                  first:key  last:key  around:key  base  urgent:u8
 *  13 FETCHED      serial  term  outcome:u8, then by the outcome:
 *    refused       nothing
 *    fast-forward  index  term  configuration  name_seed:u64
 *    entries       count, then entries as in APPEND; has_part:u8
 *                  with a part: first:key  last:key  same:u8  next_id  objects, then its records
 *  14 REFER        address                      of the primary, in answer to JOIN
 *  15 SKIPPED      pairs of: first  last        commit numbers that new primaries left unused
 *  16 FORMAT       newest  configuration_index  asks:u8
 *
 * Members are upgraded one at a time, so a type's body never changes. A type that a member does not
 * know is ignored: a later release adds one, and relies on it only with members who have used it.
 * `format` is that of the sender's store. One that a release does not know is dropped and logged.
 */
#ifndef REPL_TRANSPORT_MESSAGE_H
#define REPL_TRANSPORT_MESSAGE_H

#include "repl/log/entries.h"
#include "repl/transport/net.h"

enum {
    ENVELOPE_BYTES_MAX = 27 + NET_ADDRESS_BYTES
};

enum message_type {
    MESSAGE_APPEND = 1, /* the first six are libraft's own, under its numbers */
    MESSAGE_APPENDED,
    MESSAGE_VOTE,
    MESSAGE_VOTED,
    MESSAGE_BEHIND,
    MESSAGE_TAKE_OVER,
    MESSAGE_BUSY,
    MESSAGE_JOIN,
    MESSAGE_ORDER,
    MESSAGE_OBEYED,
    MESSAGE_GOSSIP,
    MESSAGE_FETCH,
    MESSAGE_FETCHED,
    MESSAGE_REFER,
    MESSAGE_SKIPPED,
    MESSAGE_FORMAT,
};

struct envelope {
    enum message_type type;
    uint64_t cluster;
    uint64_t from;
    uint64_t to;
    char address[NET_ADDRESS_BYTES]; /* the sender's */
    uint32_t format;                 /* of the sender's store */
};

void envelope_encode(struct encoder *out, const struct envelope *envelope);
/* False if it is malformed, or of a format that this release does not know. */
bool envelope_decode(struct decoder *in, struct envelope *envelope);

/* An entry inside a message. */
struct wire_entry {
    enum entry_kind kind;
    uint64_t term;
    const uint8_t *data;
    size_t size;
};

int message_add_numbers(struct buffer *body, const uint64_t *numbers, size_t count);
int message_add_entry(struct buffer *body, const struct entry *entry);
/* Fails the decoder at a malformed one. */
struct wire_entry message_take_entry(struct decoder *in);

struct fetch_request {
    uint64_t serial;
    uint64_t index;           /* the asker has the entries up to this one */
    uint64_t committed_index; /* the latest entry that it knows to be committed, had or not */
    uint64_t committed_term;
    bool wants_part;
    struct gap gap;
    struct key around; /* the part starts with the segment that holds this key */
    bool urgent;       /* somebody waits for just that segment */
};

enum {
    FETCH_REQUEST_BYTES_MAX = 3 * KEY_BYTES_MAX + 5 * VARINT_BYTES_MAX + 2
};

void fetch_request_encode(struct encoder *out, const struct fetch_request *request);
bool fetch_request_decode(struct decoder *in, struct fetch_request *request);

enum fetch_outcome {
    FETCH_REFUSED,
    FETCH_FAST_FORWARD,
    FETCH_ENTRIES
};

/* A range of keys as of the last entry that comes with it. */
struct fetch_part {
    struct key_range range;
    bool same; /* as at the gap's base, so no records follow */
    uint64_t next_id;
    uint64_t objects; /* in the whole store */
};

enum {
    FETCH_PART_BYTES_MAX = 2 * KEY_BYTES_MAX + 1 + 2 * VARINT_BYTES_MAX
};

void fetch_part_encode(struct encoder *out, const struct fetch_part *part);
void fetch_part_decode(struct decoder *in, struct fetch_part *part);

#endif
