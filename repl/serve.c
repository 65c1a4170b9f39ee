/* Answering a member that fetches.
 *
 * A part is copied from the latest state, and sent once the last change to it has settled, together
 * with the entries that lead up to it. So the asker gets a part that fits the rest of what it has,
 * and this member holds no snapshot and no state from one request to the next.
 */
#include "repl/member.h"

#include <errno.h>

enum {
    SAME_SEGMENTS_MAX = 1024,
    CHANGED_SEGMENTS_MAX = 16
};

#define PART_BYTES MIB
#define ENTRIES_BYTES_MAX (4 * MIB)

static void finish(struct errand *errand)
{
    buffer_free(&errand->items);
    errand->address[0] = '\0';
}

void serve_drop_all(struct repl *repl)
{
    for (size_t i = 0; i < ARRAY_COUNT(repl->errands); i++)
        finish(&repl->errands[i]);
}

static int add_encoded(struct buffer *body, const uint8_t *bytes, const struct encoder *out)
{
    return buffer_append(body, bytes, (size_t)(out->at - bytes));
}

static int add_leap(const struct repl *repl, struct buffer *body)
{
    uint8_t bytes[4 * VARINT_BYTES_MAX + ROSTER_BYTES_MAX + sizeof(uint64_t)];
    struct encoder out = encoder_make(bytes, sizeof(bytes));
    encode_varint(&out, repl->settled.index);
    encode_varint(&out, repl->settled.term);
    roster_encode(&out, &repl->settled.roster);
    encode_u64(&out, repl->standing.name_seed);
    return add_encoded(body, bytes, &out);
}

/* The last of the entries after `from`, up to `to`, that one answer can carry. */
static uint64_t reach(const struct repl *repl, uint64_t from, uint64_t to)
{
    const struct entry *entry;
    for (uint64_t bytes = 0; from < to && bytes < ENTRIES_BYTES_MAX &&
                             (entry = entries_at(&repl->entries, from + 1)) && !entry->lost;
         from++)
        bytes += entry->data.size;
    return from;
}

static int add_entries(const struct repl *repl, const struct errand *errand, uint64_t last,
                       struct buffer *body)
{
    const uint64_t count = last - errand->request.index;
    const uint64_t has_part = errand->built && errand->index == last;
    int rc = message_add_numbers(body, &count, 1);
    for (uint64_t index = errand->request.index + 1; rc == 0 && index <= last; index++)
        rc = message_add_entry(body, entries_at(&repl->entries, index));
    if (rc == 0)
        rc = message_add_numbers(body, &has_part, 1);
    if (rc < 0 || !has_part)
        return rc;
    uint8_t bytes[FETCH_PART_BYTES_MAX];
    struct encoder out = encoder_make(bytes, sizeof(bytes));
    fetch_part_encode(&out, &errand->part);
    rc = add_encoded(body, bytes, &out);
    return rc < 0 ? rc : buffer_append(body, errand->items.bytes, errand->items.size);
}

static void answer(struct repl *repl, struct errand *errand, enum fetch_outcome outcome,
                   uint64_t last)
{
    struct buffer body = {0};
    const uint64_t head[] = {errand->request.serial, repl->ballot.term, outcome};
    int rc = message_add_numbers(&body, head, ARRAY_COUNT(head));
    if (rc == 0 && outcome == FETCH_LEAP)
        rc = add_leap(repl, &body);
    if (rc == 0 && outcome == FETCH_ENTRIES)
        rc = add_entries(repl, errand, last, &body);
    if (rc == 0) {
        outbox_send(repl, errand->address, errand->id, MESSAGE_FETCHED, &body);
        repl->traffic.served_bytes += body.size;
    }
    buffer_free(&body);
    finish(errand);
}

/* How a segment stands to the asker's base, and to what is settled. */
enum age {
    AGE_SAME,
    AGE_SETTLED,
    AGE_UNSETTLED
};

static const struct entry *first_unsettled(const struct repl *repl)
{
    const struct entry *entry = entries_at(&repl->entries, repl->settled.index + 1);
    return entry && entry->seq != 0 ? entry : NULL;
}

static int compare(struct repl *repl, const struct errand *errand, struct key key,
                   struct key_range *range, enum age *age)
{
    const struct standing *standing = &repl->standing;
    uint64_t seq;
    const int rc = ckpt_version_of(repl->ckpt, key, range, &seq);
    const struct gap *gap = &errand->request.gap;
    if (rc < 0)
        return rc;
    const struct entry *unsettled = first_unsettled(repl);
    if (gap->base > 0 && standing->floor_index + excess_u64(seq, standing->floor_seq) <= gap->base)
        *age = AGE_SAME;
    else
        *age = unsettled && seq >= unsettled->seq ? AGE_UNSETTLED : AGE_SETTLED;
    if (key_less(range->first, gap->range.first))
        range->first = gap->range.first;
    if (key_less(gap->range.last, range->last))
        range->last = gap->range.last;
    return 0;
}

/* Appends the items of a range in one segment, or starts all the reads that they need. */
static int copy_range(struct store *store, struct key_range range, struct buffer *items,
                      uint64_t *bytes)
{
    struct segment *segment;
    int outcome = store_use(store, range.first, &segment);
    struct keymap_node *node = outcome == 0 ? keymap_seek(&store->items.map, range.first) : NULL;
    for (; node && !key_less(range.last, node->key); node = keymap_next(node)) {
        struct item *item = item_of(node);
        int rc = store_load(store, item);
        *bytes += item->size;
        if (rc == 0 && outcome == 0) {
            const struct record record = item_portable_record(item);
            rc = record_append(items, &record);
        }
        if (rc < 0 && rc != -E_WAIT)
            return rc;
        if (rc < 0)
            outcome = rc;
    }
    return outcome;
}

/* Finds the range of the segment after `range`, if the part may go on into it. */
static bool goes_on(struct repl *repl, const struct errand *errand, enum age age,
                    struct key_range *range)
{
    enum age next;
    return key_less(range->last, errand->request.gap.range.last) &&
           compare(repl, errand, key_after(range->last), range, &next) == 0 &&
           (next == age || (next == AGE_SETTLED && age == AGE_UNSETTLED));
}

/* A part is a run of segments that are all the same, or all changed. */
static int build(struct repl *repl, struct errand *errand)
{
    struct fetch_part *part = &errand->part;
    struct store *store = repl->ckpt->store;
    errand->items.size = 0;
    store_begin_call(store);
    enum age age;
    int outcome = compare(repl, errand, errand->request.around, &part->range, &age);
    if (outcome < 0)
        return outcome;
    /* With no primary it may never settle: the asker may be the voter that is missing. */
    const bool looks_back = age == AGE_UNSETTLED && repl_status(repl).adrift;
    const struct entry *later = age == AGE_UNSETTLED && !looks_back ? NULL : first_unsettled(repl);
    errand->index = later ? repl->settled.index : repl->standing.mark.index;
    part->same = age == AGE_SAME;
    part->next_id = repl->ckpt->wal->totals.next_id;
    part->objects = later ? later->objects : repl->ckpt->wal->totals.objects;
    if (looks_back)
        return repl->host.copy_before(repl->host.context, later->seq, part->range, &errand->items);
    uint32_t left = errand->request.urgent ? 1 : CHANGED_SEGMENTS_MAX;
    if (part->same)
        left = SAME_SEGMENTS_MAX;

    /* Going on past a segment that is not at hand starts the next ones' restores too. */
    struct key_range range = part->range;
    uint64_t bytes = 0;
    do {
        const int rc = part->same ? 0 : copy_range(store, range, &errand->items, &bytes);
        if (rc < 0 && rc != -E_WAIT)
            return rc;
        if (rc < 0)
            outcome = rc;
        part->range.last = range.last;
    } while (--left > 0 && bytes < PART_BYTES && goes_on(repl, errand, age, &range));
    return outcome;
}

static void pursue(struct repl *repl, struct errand *errand)
{
    const uint64_t from = errand->request.index;
    const bool expired = repl->volume->now_ns >= errand->until_ns;
    if (!member_is_whole(repl) || expired) {
        answer(repl, errand, FETCH_REFUSED, 0);
        return;
    }
    if (from > repl->settled.index)
        return;
    const uint64_t last = reach(repl, from, errand->built ? errand->index : repl->settled.index);
    if (from < repl->settled.index && last == from && (!errand->built || errand->index > from)) {
        answer(repl, errand, FETCH_LEAP, 0);
        return;
    }
    if (!errand->built && errand->request.wants_part && last == repl->settled.index) {
        const int rc = build(repl, errand);
        if (rc < 0 && rc != -E_WAIT)
            answer(repl, errand, FETCH_REFUSED, 0);
        errand->built = rc == 0;
        wal_want(repl->ckpt->wal);
        if (rc == 0)
            pursue(repl, errand);
    } else if (last <= repl->settled.index && (errand->built || last > from)) {
        answer(repl, errand, FETCH_ENTRIES, last);
    }
}

void serve_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in)
{
    struct errand *errand = NULL;
    for (size_t i = 0; i < ARRAY_COUNT(repl->errands); i++) {
        struct errand *slot = &repl->errands[i];
        if (strcmp(slot->address, envelope->address) == 0 || (!errand && !slot->address[0]))
            errand = slot;
    }
    struct fetch_request request;
    if (!errand || !fetch_request_decode(in, &request) ||
        repl->net->backlog(repl->net, envelope->address) > ENTRIES_BYTES_MAX)
        return;
    /* After a restart with no primary, this is the only way to learn it. */
    const struct entry *entry = entries_at(&repl->entries, request.settled_index);
    if (entry && entry->term == request.settled_term)
        repl->committed = max_u64(repl->committed, request.settled_index);
    finish(errand);
    *errand = (struct errand){.id = envelope->from,
                              .request = request,
                              .until_ns = repl->volume->now_ns + MEMBER_FETCH_NS};
    memcpy(errand->address, envelope->address, sizeof(errand->address));
    pursue(repl, errand);
}

void serve_step(struct repl *repl)
{
    if (repl->served_wakeups == repl->volume->waits.events)
        return;
    repl->served_wakeups = repl->volume->waits.events;
    for (size_t i = 0; !repl->dead && i < ARRAY_COUNT(repl->errands); i++) {
        if (repl->errands[i].address[0])
            pursue(repl, &repl->errands[i]);
    }
}
