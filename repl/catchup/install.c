/* Committing what has been fetched.
 *
 * 1. Outside its gaps the store is as of its last applied entry. An entry's records for keys in a
 * gap are left out, since those keys will come later in a newer state.
 * 2. An answer's entries are committed before its part, each with Raft metadata of the gaps that
 * are left. So a crash loses one answer.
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
struct install {
    struct applied_state applied;
    struct buffer records;
    uint64_t next_id;
    bool has_entries;
    bool fast_forwards;
    bool misses;           /* some of its records are left out */
    uint64_t entries_left; /* for later commits, and the bytes from them on */
    size_t bytes_left;
    bool has_part;
    bool ahead; /* that is from beyond the start of the first gap */
    struct fetch_part part;
};

static int take_fast_forward(struct decoder *in, struct install *install)
{
    struct log_point last = {.index = decode_varint(in)};
    last.term = decode_varint(in);
    config_decode(in, &last.config);
    install->applied.name_seed = decode_u64(in);
    if (!decoder_done(in) || last.index <= install->applied.last.index || last.term == 0)
        return -EBADMSG;
    applied_fast_forward(&install->applied, &last);
    install->fast_forwards = true;
    return 0;
}

static int miss(struct fetcher *fetcher, struct key key)
{
    const struct key_range kin = {{key.hi, 0}, {key.hi, UINT64_MAX}};
    return rangeset_add(&fetcher->missed,
                        fetcher->missed.count < MISSED_RANGES_MAX ? kin : KEY_RANGE_ALL);
}

static int take_entry(struct repl *repl, struct decoder *in, struct install *install)
{
    const struct wire_entry entry = message_take_entry(in);
    uint64_t next_id;
    struct decoder records = entry_records(entry.kind, entry.data, entry.size, &next_id);
    install->next_id = max_u64(install->next_id, next_id);
    log_point_advance(&install->applied.last, entry.kind, entry.term, entry.data, entry.size);
    int rc = 0;
    for (struct record record; rc == 0 && record_decode(&records, &record);) {
        const bool has_key = !applied_gap_in(&repl->applied, key_range_of(record.key)) ||
                             rangeset_covers(&repl->fetcher.present, key_range_of(record.key));
        install->misses |= !has_key;
        rc = has_key ? record_append(&install->records, &record) : miss(&repl->fetcher, record.key);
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

static int take_part(struct repl *repl, struct decoder *in, struct install *install)
{
    struct fetch_part *part = &install->part;
    struct applied_state *applied = &install->applied;
    fetch_part_decode(in, part);
    if (in->failed || applied->gap_count == 0)
        return -EBADMSG;
    install->next_id = max_u64(install->next_id, part->next_id);
    int rc = part->same ? 0 : delete_range(repl->ckpt->store, part->range, NULL, &install->records);
    if (rc == 0)
        rc = buffer_append(&install->records, in->at, decoder_left(in));
    install->has_part = true;
    install->ahead = !key_equal(part->range.first, applied->gaps[0].range.first);
    if (!install->ahead)
        applied_fill(applied, part->range.last);
    return rc;
}

/* Gives up some of the file data in the gaps, which are then fetched whole. On a full device what
 * is out of date there can leave no room for what comes before it. */
static int shed(struct repl *repl, struct install *install)
{
    uint32_t left = SHED_BLOCKS;
    for (uint32_t i = install->applied.gap_count; i-- > 0 && left > 0;) {
        struct gap *gap = &install->applied.gaps[i];
        gap->base = 0;
        const int rc = delete_range(repl->ckpt->store, gap->range, &left, &install->records);
        if (rc < 0)
            return rc;
    }
    install->fast_forwards = true;
    return left == SHED_BLOCKS ? -ENOSPC : 0;
}

static int take_entries(struct repl *repl, struct decoder *in, struct install *install)
{
    int rc = 0;
    for (; rc == 0 && install->entries_left > 0 && install->records.size < ENTRIES_BYTES;
         install->entries_left--) {
        rc = take_entry(repl, in, install);
        install->has_entries = true;
    }
    install->bytes_left = decoder_left(in) > 1 ? decoder_left(in) : 0;
    return rc;
}

static int work_out(struct repl *repl, struct install *install)
{
    struct decoder in = decoder_make(repl->fetcher.answer.bytes, repl->fetcher.answer.size);
    if (repl->fetcher.obstacle == -ENOSPC)
        return shed(repl, install);
    /* An entry changes a value that is damaged here. In a gap it will come whole instead. */
    if (repl->fetcher.obstacle == -EIO) {
        applied_fast_forward(&install->applied, &repl->applied.last);
        install->fast_forwards = true;
        return 0;
    }
    const enum fetch_outcome outcome = (enum fetch_outcome)decode_u8(&in);
    if (outcome != FETCH_ENTRIES)
        return outcome == FETCH_FAST_FORWARD ? take_fast_forward(&in, install) : -EBADMSG;
    install->entries_left = decode_varint(&in);
    if (install->entries_left > 0)
        return take_entries(repl, &in, install);
    return decode_u8(&in) ? take_part(repl, &in, install) : -EBADMSG;
}

int install_commit(struct repl *repl, struct applied_state *applied, struct repl_commit commit)
{
    struct wal *wal = repl->ckpt->wal;
    applied->floor_seq = wal->totals.seq + 1;
    applied->floor_index = applied->last.index;
    commit.raft_meta = repl->meta;
    commit.raft_meta_length = applied_encode(applied, wal->totals.objects, repl->meta);
    const int rc = member_commit(repl, &commit);
    if (rc < 0)
        return rc;
    repl->applied = *applied;
    repl->committed = applied->last;
    repl->commit_index = applied->last.index;
    repl->uncommitted_bytes = 0;
    repl->fetcher.serial++;
    repl->volume->name_seed = applied->name_seed;
    repl->fetcher.progress_ns = repl->changed_ns = repl->volume->now_ns;
    entries_reset(&repl->entries, applied->last.index + 1);
    waits_wake_all(&repl->volume->waits);
    return 0;
}

/* Leaves an answer that has only what is yet to be committed, or none. */
static void keep_rest(struct buffer *answer, const struct install *install)
{
    if (install->bytes_left == 0) {
        buffer_free(answer);
        return;
    }
    struct encoder out = encoder_make(answer->bytes, answer->size - install->bytes_left);
    encode_u8(&out, FETCH_ENTRIES);
    encode_varint(&out, install->entries_left);
    memmove(out.at, out.end, install->bytes_left);
    answer->size -= encoder_room(&out);
}

/* What such a write replaces is not the true old value, so no snapshot must be shown it. */
static bool has_written_on_damage(struct store *store, const struct install *install)
{
    struct decoder in = decoder_make(install->records.bytes, install->records.size);
    for (struct record record; install->has_entries && record_decode(&in, &record);) {
        const struct segment *segment = store_find(store, record.key);
        if (segment && segment->damaged)
            return true;
    }
    return false;
}

/* While the cluster is committing, fetching takes only a share of the sources' time. An answer with
 * no room for a part means that this member is behind, so no pause follows it. A fast-forward means
 * that the sources keep less than a pause's worth of entries. It reopens the gaps, so the pauses
 * must shrink, or the fetch would never end. */
static void pace(struct repl *repl, const struct install *install)
{
    struct fetcher *fetcher = &repl->fetcher;
    const uint64_t now = repl->volume->now_ns;
    fetcher->saw_entries |= install->has_entries;
    if (repl->applied.gap_count == 0) {
        fetcher->pause_ns = 0;
        fetcher->halvings = 0;
    } else if (install->fast_forwards && fetcher->pause_ns > 0) {
        if ((PAUSE_NS_MAX >> fetcher->halvings) > 0)
            fetcher->halvings++;
    } else if (install->has_part && fetcher->saw_entries) {
        const uint64_t pause = min_u64((now - fetcher->sent_ns) * BUSY_PAUSE_FACTOR, PAUSE_NS_MAX);
        fetcher->pause_ns = now + (pause >> fetcher->halvings);
    }
}

static void after_install(struct repl *repl, const struct install *install)
{
    struct fetcher *fetcher = &repl->fetcher;
    const uint64_t seq = repl->ckpt->wal->totals.seq;
    if (install->misses)
        fetcher->missed_seq = seq;
    if (install->fast_forwards || has_written_on_damage(repl->ckpt->store, install))
        repl->host.outdate(repl->host.context, seq);
    else if (install->has_part && rangeset_overlaps(&fetcher->missed, install->part.range))
        repl->host.outdate(repl->host.context, fetcher->missed_seq);
    if (install->fast_forwards || repl->applied.gap_count == 0) {
        rangeset_clear(&fetcher->present);
        rangeset_clear(&fetcher->missed);
    } else if (install->ahead && rangeset_add(&fetcher->present, install->part.range) < 0) {
        member_fail(repl, -ENOMEM, "fetching segments");
    }
    keep_rest(&fetcher->answer, install);
    fetcher->has_demand = false;
    pace(repl, install);
}

static void take_answer(struct repl *repl)
{
    struct store *store = repl->ckpt->store;
    struct install install = {.applied = repl->applied};
    store->is_installing = true;
    store_begin_call(store);
    int rc = work_out(repl, &install);
    if (rc == 0) {
        const struct repl_commit commit = {
            .records = decoder_make(install.records.bytes, install.records.size),
            .next_id = install.next_id,
            .objects = install.applied.gap_count == 0 ? install.part.objects : 0,
            .unseen = install.has_part};
        rc = install_commit(repl, &install.applied, commit);
    }
    store->is_installing = false;
    if (rc == -ENOSPC && repl->fetcher.obstacle == rc)
        member_fail(repl, rc, "fetching segments");
    if (rc != -E_WAIT)
        repl->fetcher.obstacle = rc == -ENOSPC || (rc == -EIO && install.has_entries) ? rc : 0;
    if (rc == 0)
        after_install(repl, &install);
    else if (rc == -E_WAIT || rc == -EIO || rc == -ENOSPC)
        repl->parked_wakeups = repl->volume->waits.events + 1;
    else
        fetch_give_up(repl);
    buffer_free(&install.records);
}

/* Whoever opens the store without replication knows only the superblock's seed for names. */
static bool has_saved_seed(struct repl *repl)
{
    struct ckpt *ckpt = repl->ckpt;
    const bool saved =
        repl->applied.last.index == 0 || ckpt->super.name_seed == repl->applied.name_seed;
    ckpt->checkpoint_wanted |= !saved && ckpt->current.phase == CHECKPOINT_IDLE;
    return saved;
}

void install_step(struct repl *repl)
{
    while (repl->fetcher.answer.size > 0 && member_may_commit(repl) && has_saved_seed(repl))
        take_answer(repl);
    if (member_is_complete(repl)) /* Raft brings the rest, and this would not fit a later fetch */
        buffer_free(&repl->fetcher.answer);
}
