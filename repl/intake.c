/* Committing what has been fetched.
 *
 * 1. Outside its gaps the store is as of its mark. An entry's records for keys in a gap are left
 *    out, since those keys will come later in a newer state.
 * 2. An answer's entries are committed before its part, each with a note of the gaps that are
 * left. So a crash loses one answer.
 * 3. What a reader waits for is fetched first, and remembered only in memory.
 * 4. Open snapshots see a part as if it had always been there. That is wrong for a key whose record
 * was left out since they began, so such a part ends them.
 */
#include "repl/member.h"

#include <errno.h>

enum {
    BUSY_PAUSE_FACTOR = 14,
    MISSED_RANGES_MAX = 4096,
    SHED_BLOCKS = 4096
};

#define ENTRIES_BYTES (256 * KIB) /* in one commit, which needs room for all that it overwrites */
#define PAUSE_NS_MAX (200 * NS_PER_MS)

/* An answer, worked out against the present state. */
struct intake {
    struct standing standing;
    struct buffer records;
    uint64_t next_id;
    bool has_entries;
    bool leaps;
    bool misses;           /* some of its records are left out */
    uint64_t entries_left; /* for later commits, and the bytes from them on */
    size_t bytes_left;
    bool has_part;
    bool ahead; /* that is from beyond the start of the first gap */
    struct fetch_part part;
};

static int take_leap(struct decoder *in, struct intake *intake)
{
    struct mark mark = {.index = decode_varint(in)};
    mark.term = decode_varint(in);
    roster_decode(in, &mark.roster);
    intake->standing.name_seed = decode_u64(in);
    if (!decoder_done(in) || mark.index <= intake->standing.mark.index || mark.term == 0)
        return -EBADMSG;
    standing_leap(&intake->standing, &mark);
    intake->leaps = true;
    return 0;
}

static int miss(struct fetcher *fetcher, struct key key)
{
    const struct key_range kin = {{key.hi, 0}, {key.hi, UINT64_MAX}};
    return rangeset_add(&fetcher->missed,
                        fetcher->missed.count < MISSED_RANGES_MAX ? kin : KEY_RANGE_ALL);
}

static int take_entry(struct repl *repl, struct decoder *in, struct intake *intake)
{
    const struct wire_entry entry = message_take_entry(in);
    uint64_t next_id;
    struct decoder records = entry_records(entry.kind, entry.data, entry.size, &next_id);
    intake->next_id = max_u64(intake->next_id, next_id);
    mark_advance(&intake->standing.mark, entry.kind, entry.term, entry.data, entry.size);
    int rc = 0;
    for (struct record record; rc == 0 && record_decode(&records, &record);) {
        const bool has_key = !standing_gap_in(&repl->standing, key_range_of(record.key)) ||
                             rangeset_covers(&repl->fetcher.present, key_range_of(record.key));
        intake->misses |= !has_key;
        rc = has_key ? record_append(&intake->records, &record) : miss(&repl->fetcher, record.key);
    }
    return in->failed || records.failed ? -EBADMSG : rc;
}

/* Deletes all that the store has in the range or, with `blocks`, that many blocks of file data. */
static int delete_range(struct store *store, struct key_range range, uint32_t *blocks,
                        struct buffer *records)
{
    for (uint64_t seq = 0; !blocks || *blocks > 0;) {
        struct item *item;
        int rc = store_first_in(store, range, &item, &seq);
        if (rc == 0 && item && (!blocks || key_kind(item->node.key) == KEY_DATA)) {
            rc = record_append(records,
                               &(struct record){.type = RECORD_DELETE, .key = item->node.key});
            if (blocks)
                --*blocks;
        }
        if (rc < 0 || !item || key_equal(item->node.key, range.last))
            return rc;
        range.first = key_after(item->node.key);
    }
    return 0;
}

static int take_part(struct repl *repl, struct decoder *in, struct intake *intake)
{
    struct fetch_part *part = &intake->part;
    struct standing *standing = &intake->standing;
    fetch_part_decode(in, part);
    if (in->failed || standing->gap_count == 0)
        return -EBADMSG;
    intake->next_id = max_u64(intake->next_id, part->next_id);
    int rc = part->same ? 0 : delete_range(repl->ckpt->store, part->range, NULL, &intake->records);
    if (rc == 0)
        rc = buffer_append(&intake->records, in->at, decoder_left(in));
    intake->has_part = true;
    intake->ahead = !key_equal(part->range.first, standing->gaps[0].range.first);
    if (!intake->ahead)
        standing_fill(standing, part->range.last);
    return rc;
}

/* Gives up some of the file data in the gaps, which are then fetched whole. On a full device what
 * is out of date there can leave no room for what comes before it. */
static int shed(struct repl *repl, struct intake *intake)
{
    uint32_t left = SHED_BLOCKS;
    for (uint32_t i = intake->standing.gap_count; i-- > 0 && left > 0;) {
        struct gap *gap = &intake->standing.gaps[i];
        gap->base = 0;
        const int rc = delete_range(repl->ckpt->store, gap->range, &left, &intake->records);
        if (rc < 0)
            return rc;
    }
    intake->leaps = true;
    return left == SHED_BLOCKS ? -ENOSPC : 0;
}

static int take_entries(struct repl *repl, struct decoder *in, struct intake *intake)
{
    int rc = 0;
    for (; rc == 0 && intake->entries_left > 0 && intake->records.size < ENTRIES_BYTES;
         intake->entries_left--) {
        rc = take_entry(repl, in, intake);
        intake->has_entries = true;
    }
    intake->bytes_left = decoder_left(in) > 1 ? decoder_left(in) : 0;
    return rc;
}

static int work_out(struct repl *repl, struct intake *intake)
{
    struct decoder in = decoder_make(repl->fetcher.answer.bytes, repl->fetcher.answer.size);
    if (repl->fetcher.obstacle == -ENOSPC)
        return shed(repl, intake);
    /* An entry changes a value that is damaged here. In a gap it will come whole instead. */
    if (repl->fetcher.obstacle == -EIO) {
        standing_leap(&intake->standing, &repl->standing.mark);
        intake->leaps = true;
        return 0;
    }
    const enum fetch_outcome outcome = (enum fetch_outcome)decode_u8(&in);
    if (outcome != FETCH_ENTRIES)
        return outcome == FETCH_LEAP ? take_leap(&in, intake) : -EBADMSG;
    intake->entries_left = decode_varint(&in);
    if (intake->entries_left > 0)
        return take_entries(repl, &in, intake);
    return decode_u8(&in) ? take_part(repl, &in, intake) : -EBADMSG;
}

int intake_commit(struct repl *repl, struct standing *standing, struct repl_commit commit)
{
    struct wal *wal = repl->ckpt->wal;
    standing->floor_seq = wal->totals.seq + 1;
    standing->floor_index = standing->mark.index;
    commit.raft_meta = repl->note;
    commit.raft_meta_length = standing_encode(standing, wal->totals.objects, repl->note);
    const int rc = member_commit(repl, &commit);
    if (rc < 0)
        return rc;
    repl->standing = *standing;
    repl->settled = standing->mark;
    repl->committed = standing->mark.index;
    repl->unsettled_bytes = 0;
    repl->fetcher.serial++;
    repl->volume->name_seed = standing->name_seed;
    repl->fetcher.progress_ns = repl->changed_ns = repl->volume->now_ns;
    entries_reset(&repl->entries, standing->mark.index + 1);
    waits_wake_all(&repl->volume->waits);
    return 0;
}

/* Leaves an answer that has only what is yet to be committed, or none. */
static void keep_rest(struct buffer *answer, const struct intake *intake)
{
    if (intake->bytes_left == 0) {
        buffer_free(answer);
        return;
    }
    struct encoder out = encoder_make(answer->bytes, answer->size - intake->bytes_left);
    encode_u8(&out, FETCH_ENTRIES);
    encode_varint(&out, intake->entries_left);
    memmove(out.at, out.end, intake->bytes_left);
    answer->size -= encoder_room(&out);
}

/* What such a write replaces is not the true old value, so no snapshot must be shown it. */
static bool has_written_on_damage(struct store *store, const struct intake *intake)
{
    struct decoder in = decoder_make(intake->records.bytes, intake->records.size);
    for (struct record record; intake->has_entries && record_decode(&in, &record);) {
        const struct segment *segment = store_find(store, record.key);
        if (segment && segment->damaged)
            return true;
    }
    return false;
}

/* While the cluster is committing, fetching takes only a share of the sources' time. An answer with
 * no room for a part means that this member is behind, so no pause follows it. A leap means that
 * the sources keep less than a pause's worth of entries. It reopens the gaps, so the pauses must
 * shrink, or the fetch would never end. */
static void pace(struct repl *repl, const struct intake *intake)
{
    struct fetcher *fetcher = &repl->fetcher;
    const uint64_t now = repl->volume->now_ns;
    fetcher->saw_entries |= intake->has_entries;
    if (repl->standing.gap_count == 0) {
        fetcher->pause_ns = 0;
        fetcher->halvings = 0;
    } else if (intake->leaps && fetcher->pause_ns > 0) {
        if ((PAUSE_NS_MAX >> fetcher->halvings) > 0)
            fetcher->halvings++;
    } else if (intake->has_part && fetcher->saw_entries) {
        const uint64_t pause = min_u64((now - fetcher->sent_ns) * BUSY_PAUSE_FACTOR, PAUSE_NS_MAX);
        fetcher->pause_ns = now + (pause >> fetcher->halvings);
    }
}

static void after_intake(struct repl *repl, const struct intake *intake)
{
    struct fetcher *fetcher = &repl->fetcher;
    const uint64_t seq = repl->ckpt->wal->totals.seq;
    if (intake->misses)
        fetcher->missed_seq = seq;
    if (intake->leaps || has_written_on_damage(repl->ckpt->store, intake))
        repl->host.outdate(repl->host.context, seq);
    else if (intake->has_part && rangeset_overlaps(&fetcher->missed, intake->part.range))
        repl->host.outdate(repl->host.context, fetcher->missed_seq);
    if (intake->leaps || repl->standing.gap_count == 0) {
        rangeset_clear(&fetcher->present);
        rangeset_clear(&fetcher->missed);
    } else if (intake->ahead && rangeset_add(&fetcher->present, intake->part.range) < 0) {
        member_fail(repl, -ENOMEM, "fetching segments");
    }
    keep_rest(&fetcher->answer, intake);
    fetcher->has_demand = false;
    pace(repl, intake);
}

static void take_answer(struct repl *repl)
{
    struct store *store = repl->ckpt->store;
    struct intake intake = {.standing = repl->standing};
    store->unguarded = true;
    store_begin_call(store);
    int rc = work_out(repl, &intake);
    if (rc == 0) {
        const struct repl_commit commit = {
            .records = decoder_make(intake.records.bytes, intake.records.size),
            .next_id = intake.next_id,
            .objects = intake.standing.gap_count == 0 ? intake.part.objects : 0,
            .unseen = intake.has_part};
        rc = intake_commit(repl, &intake.standing, commit);
    }
    store->unguarded = false;
    if (rc == -ENOSPC && repl->fetcher.obstacle == rc)
        member_fail(repl, rc, "fetching segments");
    if (rc != -E_WAIT)
        repl->fetcher.obstacle = rc == -ENOSPC || (rc == -EIO && intake.has_entries) ? rc : 0;
    if (rc == 0)
        after_intake(repl, &intake);
    else if (rc == -E_WAIT || rc == -EIO || rc == -ENOSPC)
        repl->parked_wakeups = repl->volume->waits.events + 1;
    else
        fetch_give_up(repl);
    buffer_free(&intake.records);
}

/* Whoever opens the store without replication knows only the superblock's seed for names. */
static bool has_saved_seed(struct repl *repl)
{
    struct ckpt *ckpt = repl->ckpt;
    const bool saved =
        repl->standing.mark.index == 0 || ckpt->super.name_seed == repl->standing.name_seed;
    ckpt->checkpoint_wanted |= !saved && ckpt->current.phase == CHECKPOINT_IDLE;
    return saved;
}

void intake_step(struct repl *repl)
{
    while (repl->fetcher.answer.size > 0 && member_may_commit(repl) && has_saved_seed(repl))
        take_answer(repl);
    if (member_is_whole(repl)) /* Raft brings the rest, and this would not fit a later fetch */
        buffer_free(&repl->fetcher.answer);
}
