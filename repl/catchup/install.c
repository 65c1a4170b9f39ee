#include "repl/catchup/install.h"

#include "base/rangeset.h"
#include "changeset/codec.h"
#include "repl/consensus/role.h"
#include "repl/life.h"
#include "repl/member.h"
#include "repl/transport/outbox.h"

#include <errno.h>
#include <stdlib.h>

enum {
    MISSED_RANGES_MAX = 4096,
    SHED_BLOCKS = 4096
};

#define ENTRIES_BYTES (256 * KIB) /* in one commit, which needs room for all that it overwrites */

struct installer {
    struct attempt attempt;
    struct buffer answer; /* what is not yet committed of it */
    int obstacle;         /* what its last commit met: -ENOSPC, -EIO or 0 */
    uint64_t progress_ns;
    struct rangeset present; /* within the gaps, fetched ahead of their turn */
    struct rangeset missed;  /* holds the keys whose records were left out */
    uint64_t missed_seq;     /* the last commit that left any out */
};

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

struct installer *install_new(uint64_t now_ns)
{
    struct installer *installer = calloc(1, sizeof(*installer));
    if (installer)
        installer->progress_ns = now_ns;
    return installer;
}

void install_delete(struct installer *installer)
{
    if (!installer)
        return;
    buffer_free(&installer->answer);
    rangeset_clear(&installer->present);
    rangeset_clear(&installer->missed);
    free(installer);
}

bool install_has_answer(const struct repl *repl)
{
    return repl->installer->answer.size > 0;
}

int install_keep_answer(struct repl *repl, const struct decoder *in)
{
    assert(!install_has_answer(repl));
    return buffer_append(&repl->installer->answer, in->at, decoder_left(in));
}

void install_drop_answer(struct repl *repl)
{
    buffer_free(&repl->installer->answer);
    attempt_cancel(repl, &repl->installer->attempt);
}

uint64_t install_progress_ns(const struct repl *repl)
{
    return repl->installer->progress_ns;
}

bool install_first_missing(const struct repl *repl, struct key_range range, struct key *missing)
{
    for (uint32_t i = 0; i < repl->log->applied.gap_count; i++) {
        struct key_range part = repl->log->applied.gaps[i].range;
        if (!key_range_overlaps(part, range))
            continue;
        if (key_less(part.first, range.first))
            part.first = range.first;
        if (key_less(range.last, part.last))
            part.last = range.last;
        if (rangeset_first_gap(&repl->installer->present, part, missing))
            return true;
    }
    return false;
}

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

static int miss(struct installer *installer, struct key key)
{
    const struct key_range same_object = {{key.hi, 0}, {key.hi, UINT64_MAX}};
    return rangeset_add(&installer->missed,
                        installer->missed.count < MISSED_RANGES_MAX ? same_object : KEY_RANGE_ALL);
}

static int append_change(struct buffer *records, struct change change)
{
    if (change.record.type == RECORD_RESERVE)
        change.record.block = 1; /* a record must name one, though it is ignored */
    return change_encode(records, SIZE_MAX, &change);
}

static int take_entry(struct repl *repl, struct decoder *in, struct install *install)
{
    const struct wire_entry entry = message_take_entry(in);
    uint64_t next_id;
    struct decoder records = entry_records(entry.kind, entry.data, entry.size, &next_id);
    install->next_id = max_u64(install->next_id, next_id);
    log_point_advance(&install->applied.last, entry.kind, entry.term, entry.data, entry.size);
    int rc = 0;
    for (struct change change; rc == 0 && change_decode(&records, &change);) {
        if (change.type != CHANGE_RECORD)
            return -EBADMSG;
        const struct key key = change.record.key;
        const bool has_key = !applied_gap_in(&repl->log->applied, key_range_of(key)) ||
                             rangeset_covers(&repl->installer->present, key_range_of(key));
        install->misses |= !has_key;
        rc = has_key ? append_change(&install->records, change) : miss(repl->installer, key);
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

/* On a full device, stale data in the gaps can leave no room for the parts that come first. So this
 * deletes some of it, and the gaps are then fetched in full. */
static int evict_stale_data(struct repl *repl, struct install *install)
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
    struct decoder in = decoder_make(repl->installer->answer.bytes, repl->installer->answer.size);
    if (repl->installer->obstacle == -ENOSPC)
        return evict_stale_data(repl, install);
    /* An entry patches a value that is damaged here. Once it is in a gap, it is fetched instead. */
    if (repl->installer->obstacle == -EIO) {
        applied_fast_forward(&install->applied, &repl->log->applied.last);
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
    assert(!role_in_raft(repl) && log_is_idle(repl->log));
    const struct wal *wal = repl->ckpt->wal;
    uint8_t meta[SUPER_RAFT_BYTES_MAX];
    applied->floor_seq = wal->totals.seq + 1;
    applied->floor_index = applied->last.index;
    commit.raft_meta = meta;
    commit.raft_meta_length = applied_encode(applied, wal->totals.objects, meta);
    /* Send queued votes and acknowledgements first: a member that lacks a segment must send none.
     * This also makes the source's term durable before any of its data is. */
    int rc = outbox_await_sent(repl);
    if (rc == 0)
        rc = member_commit(repl, &commit);
    if (rc < 0)
        return rc;
    log_install(repl->log, applied, repl->volume->now_ns);
    volume_set_name_seed(repl->volume, applied->name_seed);
    repl->installer->progress_ns = repl->volume->now_ns;
    member_wake(repl);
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

/* A write to a damaged segment replaces no true old value, so open snapshots must then end. */
static bool has_written_on_damage(struct store *store, const struct install *install)
{
    struct decoder in = decoder_make(install->records.bytes, install->records.size);
    for (struct change change; install->has_entries && change_decode(&in, &change);) {
        const struct segment *segment = store_find(store, change.record.key);
        if (segment && segment->damaged)
            return true;
    }
    return false;
}

static void after_install(struct repl *repl, const struct install *install)
{
    struct installer *installer = repl->installer;
    const uint64_t seq = repl->ckpt->wal->totals.seq;
    if (install->misses)
        installer->missed_seq = seq;
    if (install->fast_forwards || has_written_on_damage(repl->ckpt->store, install))
        repl->host.outdate(repl->host.context, seq);
    else if (install->has_part && rangeset_overlaps(&installer->missed, install->part.range))
        repl->host.outdate(repl->host.context, installer->missed_seq);
    if (install->fast_forwards || repl->log->applied.gap_count == 0) {
        rangeset_clear(&installer->present);
        rangeset_clear(&installer->missed);
    } else if (install->ahead && rangeset_add(&installer->present, install->part.range) < 0) {
        member_fail(repl, -ENOMEM, "fetching segments");
    }
    keep_rest(&installer->answer, install);
}

/* Whoever opens the store without replication knows only the superblock's seed for names. */
static int save_seed(struct repl *repl)
{
    struct ckpt *ckpt = repl->ckpt;
    if (repl->log->applied.last.index == 0 || ckpt->super.name_seed == repl->log->applied.name_seed)
        return 0;
    if (ckpt->current.phase == CHECKPOINT_IDLE)
        ckpt_want_one(ckpt);
    return wait_for(&repl->volume->waits, WAIT_ROOM, 0);
}

static int commit_next(struct repl *repl, struct install *install)
{
    struct store *store = repl->ckpt->store;
    store_set_raw(store, true);
    store_begin_call(store);
    int rc = work_out(repl, install);
    if (rc == 0) {
        const struct repl_commit commit = {
            .records = decoder_make(install->records.bytes, install->records.size),
            .next_id = install->next_id,
            .objects = install->applied.gap_count == 0 ? install->part.objects : 0,
            .unseen = install->has_part};
        rc = install_commit(repl, &install->applied, commit);
    }
    store_set_raw(store, false);
    return rc;
}

int install_next(struct repl *repl, struct installed *installed)
{
    struct installer *installer = repl->installer;
    assert(install_has_answer(repl));
    if (!attempt_begin(repl, &installer->attempt))
        return -E_WAIT;
    struct install install = {.applied = repl->log->applied};
    int rc = save_seed(repl);
    if (rc == 0)
        rc = commit_next(repl, &install);
    if (rc == -ENOSPC && installer->obstacle == rc)
        member_fail(repl, rc, "fetching segments");
    if (rc != -E_WAIT)
        installer->obstacle = rc == -ENOSPC || (rc == -EIO && install.has_entries) ? rc : 0;
    if (rc == 0)
        after_install(repl, &install);
    buffer_free(&install.records);
    *installed = (struct installed){install.has_entries, install.has_part, install.fast_forwards};
    if (rc != -E_WAIT && rc != -EIO && rc != -ENOSPC)
        return rc;
    attempt_park_after(repl, &installer->attempt, rc);
    return -E_WAIT;
}
