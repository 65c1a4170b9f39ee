#include "repl/log/numbers.h"

#include "base/idmap.h"
#include "base/rangeset.h"
#include "repl/consensus/role.h"
#include "repl/member.h"
#include "repl/transport/outbox.h"

#include <errno.h>
#include <stdlib.h>

enum {
    SENT_RANGES_MAX = 64 /* the latest; one for each election */
};

struct lost_numbers {
    struct rangeset skipped; /* by new primaries; an index is the low half of a key */
    struct idmap dropped;    /* index: term, of the NOSYNC commits that this member rolled back */
};

struct lost_numbers *numbers_new(void)
{
    return calloc(1, sizeof(struct lost_numbers));
}

static struct key_range range_of(uint64_t first, uint64_t last)
{
    return (struct key_range){{.lo = first}, {.lo = last}};
}

static bool is_barrier(const struct repl *repl, uint64_t index)
{
    const struct entry *entry = entries_at(&repl->log->entries, index);
    return entry && entry->kind == ENTRY_BARRIER;
}

static bool is_skipped(const struct repl *repl, uint64_t index)
{
    return is_barrier(repl, index) && is_barrier(repl, index + 1);
}

int numbers_skip(struct repl *repl)
{
    assert(role_leads(repl));
    struct entry barrier = {.kind = ENTRY_BARRIER, .term = repl->hard_state->term};
    struct entry empty = {.kind = ENTRY_COMMIT, .term = repl->hard_state->term};
    int rc = 0;
    for (uint32_t i = 0; rc == 0 && i <= MEMBER_NOSYNC_ENTRIES; i++)
        rc = log_append(repl->log, &barrier);
    if (rc == 0)
        rc = entry_begin(&empty.data, 0);
    return rc < 0 ? rc : log_append(repl->log, &empty);
}

/* If memory runs out here, the other members will tell of the number again. */
void numbers_record_committed(struct repl *repl, uint64_t index)
{
    struct lost_numbers *numbers = repl->lost_numbers;
    const struct idmap_slot *dropped = idmap_find(&numbers->dropped, index);
    if (dropped && dropped->number == entries_at(&repl->log->entries, index)->term)
        idmap_remove(&numbers->dropped, index); /* another member had it, and brought it back */
    if (!is_barrier(repl, index))
        return;
    const uint64_t first = is_barrier(repl, index - 1) ? index - 1 : index;
    const uint64_t last = is_barrier(repl, index + 1) ? index : index - 1;
    if (first <= last)
        (void)rangeset_add(&numbers->skipped, range_of(first, last));
}

int numbers_drop_from(struct repl *repl, uint64_t index)
{
    for (const struct entry *entry; (entry = entries_at(&repl->log->entries, index)); index++) {
        if (!entry->nosync)
            continue;
        struct idmap_slot *slot = idmap_ensure(&repl->lost_numbers->dropped, index);
        if (!slot)
            return -ENOMEM;
        slot->number = entry->term;
    }
    return 0;
}

bool repl_number_is_lost(const struct repl *repl, uint64_t index)
{
    const struct lost_numbers *numbers = repl->lost_numbers;
    return index > 0 &&
           (is_skipped(repl, index) || rangeset_covers(&numbers->skipped, range_of(index, index)) ||
            numbers_was_dropped(repl, index));
}

struct listing {
    uint64_t to_pass;
    struct encoder out;
};

static bool list_range(void *context, struct key_range range)
{
    struct listing *listing = context;
    if (listing->to_pass > 0) {
        listing->to_pass--;
        return false;
    }
    encode_varint(&listing->out, range.first.lo);
    encode_varint(&listing->out, range.last.lo);
    return false;
}

void numbers_send(struct repl *repl, const struct envelope *to)
{
    const struct rangeset *skipped = &repl->lost_numbers->skipped;
    uint8_t body[SENT_RANGES_MAX * 2 * VARINT_BYTES_MAX];
    struct listing listing = {excess_u64(skipped->count, SENT_RANGES_MAX),
                              encoder_make(body, sizeof(body))};
    rangeset_any(skipped, list_range, &listing);
    const size_t size = (size_t)(listing.out.at - body);
    if (size > 0 && to)
        outbox_send_bytes(repl, to->address, to->from, MESSAGE_SKIPPED, body, size);
    else if (size > 0)
        outbox_send_all(repl, MESSAGE_SKIPPED, body, size);
}

void numbers_receive(struct repl *repl, struct decoder *in)
{
    for (uint32_t i = 0; i < SENT_RANGES_MAX && decoder_left(in) > 0; i++) {
        const uint64_t first = decode_varint(in);
        const uint64_t last = decode_varint(in);
        if (in->failed || first > last ||
            rangeset_add(&repl->lost_numbers->skipped, range_of(first, last)) < 0)
            return;
    }
}

bool numbers_was_dropped(const struct repl *repl, uint64_t index)
{
    return idmap_find(&repl->lost_numbers->dropped, index) != NULL;
}

void numbers_delete(struct lost_numbers *numbers)
{
    if (!numbers)
        return;
    rangeset_clear(&numbers->skipped);
    idmap_free(&numbers->dropped);
    free(numbers);
}
