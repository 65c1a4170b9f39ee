#include "repl/catchup/serve.h"

#include "ckpt/past.h"
#include "repl/life.h"
#include "repl/log/config.h"
#include "repl/log/rollback.h"
#include "repl/member.h"
#include "repl/transport/outbox.h"

#include <errno.h>
#include <stdlib.h>

enum {
    SAME_SEGMENTS_MAX = 1024,
    CHANGED_SEGMENTS_MAX = 16
};

#define PART_BYTES MIB
#define ENTRIES_BYTES_MAX (4 * MIB)

/* Another member's request for segments. */
struct serve_job {
    char address[NET_ADDRESS_BYTES]; /* "": unused */
    uint64_t id;
    struct fetch_request request;
    uint64_t until_ns;
    struct attempt attempt;
    bool built;
    uint64_t epoch; /* of the log, when the part was built */
    uint64_t index; /* that the part is as of */
    struct fetch_part part;
    struct buffer items;
};

struct fetch_server {
    struct serve_job jobs[REPL_MEMBERS_MAX];
    struct past_reader *past;
    uint64_t committed_index; /* as last seen */
    uint64_t progress_ns;     /* when that last moved, or nothing was left to commit */
    uint64_t sent_bytes;
};

struct fetch_server *serve_new(struct ckpt *ckpt)
{
    struct fetch_server *server = calloc(1, sizeof(*server));
    if (server) {
        server->past = past_reader_new(ckpt);
        server->progress_ns = ckpt->volume->now_ns;
    }
    if (server && server->past)
        return server;
    free(server);
    return NULL;
}

void serve_delete(struct fetch_server *server)
{
    if (!server)
        return;
    for (size_t i = 0; i < ARRAY_COUNT(server->jobs); i++)
        buffer_free(&server->jobs[i].items);
    past_reader_free(server->past);
    free(server);
}

static void finish(struct repl *repl, struct serve_job *job)
{
    attempt_cancel(repl, &job->attempt);
    buffer_free(&job->items);
    job->address[0] = '\0';
}

static int add_encoded(struct buffer *body, const uint8_t *bytes, const struct encoder *out)
{
    return buffer_append(body, bytes, (size_t)(out->at - bytes));
}

static int add_fast_forward(const struct repl *repl, struct buffer *body)
{
    uint8_t bytes[4 * VARINT_BYTES_MAX + CONFIG_BYTES_MAX + sizeof(uint64_t)];
    struct encoder out = encoder_make(bytes, sizeof(bytes));
    encode_varint(&out, repl->log->committed.index);
    encode_varint(&out, repl->log->committed.term);
    config_encode(&out, &repl->log->committed.config);
    encode_u64(&out, repl->log->applied.name_seed);
    return add_encoded(body, bytes, &out);
}

/* The last of the entries after `from`, up to `to`, that one answer can carry. */
static uint64_t last_that_fits(const struct repl *repl, uint64_t from, uint64_t to)
{
    const struct entry *entry;
    for (uint64_t bytes = 0; from < to && bytes < ENTRIES_BYTES_MAX &&
                             (entry = entries_at(&repl->log->entries, from + 1)) && !entry->lost;
         from++)
        bytes += entry->data.size;
    return from;
}

static int add_entries(const struct repl *repl, const struct serve_job *job, uint64_t last,
                       struct buffer *body)
{
    const uint64_t count = last - job->request.index;
    const uint64_t has_part = job->built && job->index == last;
    int rc = message_add_numbers(body, &count, 1);
    for (uint64_t index = job->request.index + 1; rc == 0 && index <= last; index++)
        rc = message_add_entry(body, entries_at(&repl->log->entries, index));
    if (rc == 0)
        rc = message_add_numbers(body, &has_part, 1);
    if (rc < 0 || !has_part)
        return rc;
    uint8_t bytes[FETCH_PART_BYTES_MAX];
    struct encoder out = encoder_make(bytes, sizeof(bytes));
    fetch_part_encode(&out, &job->part);
    rc = add_encoded(body, bytes, &out);
    return rc < 0 ? rc : buffer_append(body, job->items.bytes, job->items.size);
}

/* Ends the job, and returns 0. An answer that there is no memory for is like one that was lost. */
static int answer(struct repl *repl, struct serve_job *job, enum fetch_outcome outcome,
                  uint64_t last)
{
    struct buffer body = {0};
    const uint64_t head[] = {job->request.serial, repl->hard_state->term, outcome};
    int rc = message_add_numbers(&body, head, ARRAY_COUNT(head));
    if (rc == 0 && outcome == FETCH_FAST_FORWARD)
        rc = add_fast_forward(repl, &body);
    if (rc == 0 && outcome == FETCH_ENTRIES)
        rc = add_entries(repl, job, last, &body);
    if (rc == 0) {
        outbox_send(repl, job->address, job->id, MESSAGE_FETCHED, &body);
        repl->server->sent_bytes += body.size;
    }
    buffer_free(&body);
    finish(repl, job);
    return 0;
}

/* How a segment stands to the asker's base, and to what is committed. */
enum age {
    AGE_SAME,
    AGE_COMMITTED,
    AGE_UNCOMMITTED
};

static int compare(struct repl *repl, const struct serve_job *job, struct key key,
                   struct key_range *range, enum age *age)
{
    const struct applied_state *applied = &repl->log->applied;
    uint64_t seq;
    const int rc = ckpt_version_of(repl->ckpt, key, range, &seq);
    const struct gap *gap = &job->request.gap;
    if (rc < 0)
        return rc;
    const struct entry *uncommitted = log_first_uncommitted(repl->log);
    if (gap->base > 0 && applied->floor_index + excess_u64(seq, applied->floor_seq) <= gap->base)
        *age = AGE_SAME;
    else
        *age = uncommitted && seq >= uncommitted->seq ? AGE_UNCOMMITTED : AGE_COMMITTED;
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
static bool goes_on(struct repl *repl, const struct serve_job *job, enum age age,
                    struct key_range *range)
{
    enum age next;
    return key_less(range->last, job->request.gap.range.last) &&
           compare(repl, job, key_after(range->last), range, &next) == 0 &&
           (next == age || (next == AGE_COMMITTED && age == AGE_UNCOMMITTED));
}

/* Then a segment's last change may never be committed: the asker may be the voter that the majority
 * lacks, even if there is a primary. So it is sent the segment as it was before that change. */
static bool commits_have_stopped(const struct repl *repl)
{
    return member_is_stalled(repl) ||
           repl->volume->now_ns > repl->server->progress_ns + member_timeout_ns(repl);
}

/* A part is a run of segments that are all the same, or all changed. */
static int build(struct repl *repl, struct serve_job *job)
{
    struct fetch_part *part = &job->part;
    struct store *store = repl->ckpt->store;
    job->items.size = 0;
    store_begin_call(store);
    enum age age;
    int outcome = compare(repl, job, job->request.around, &part->range, &age);
    if (outcome < 0)
        return outcome;
    const bool reads_past = age == AGE_UNCOMMITTED && commits_have_stopped(repl);
    const struct entry *later =
        age == AGE_UNCOMMITTED && !reads_past ? NULL : log_first_uncommitted(repl->log);
    job->index = later ? repl->log->committed.index : repl->log->applied.last.index;
    part->same = age == AGE_SAME;
    part->next_id = repl->ckpt->wal->totals.next_id;
    part->objects = later ? later->objects : repl->ckpt->wal->totals.objects;
    if (reads_past)
        return past_read(repl->server->past, later->seq, job->request.around, &part->range,
                         &job->items);
    uint32_t left = job->request.urgent ? 1 : CHANGED_SEGMENTS_MAX;
    if (part->same)
        left = SAME_SEGMENTS_MAX;

    /* Going on past a segment that is not at hand starts the next ones' restores too. */
    struct key_range range = part->range;
    uint64_t bytes = 0;
    do {
        const int rc = part->same ? 0 : copy_range(store, range, &job->items, &bytes);
        if (rc < 0 && rc != -E_WAIT)
            return rc;
        if (rc < 0)
            outcome = rc;
        part->range.last = range.last;
    } while (--left > 0 && bytes < PART_BYTES && goes_on(repl, job, age, &range));
    return outcome;
}

/* Returns 0 once it has answered, or -E_WAIT. */
static int pursue(struct repl *repl, struct serve_job *job)
{
    const uint64_t from = job->request.index;
    const uint64_t committed = repl->log->committed.index;
    if (!member_is_complete(repl) || repl->volume->now_ns >= job->until_ns)
        return answer(repl, job, FETCH_REFUSED, 0);
    if (from > committed || rollback_is_active(repl))
        return member_wait(repl);
    job->built = job->built && job->epoch == repl->log->epoch;
    const uint64_t last = last_that_fits(repl, from, job->built ? job->index : committed);
    if (from < committed && last == from && (!job->built || job->index > from))
        return answer(repl, job, FETCH_FAST_FORWARD, 0);
    if (job->built || !job->request.wants_part || last != committed)
        return last <= committed && (job->built || last > from)
                   ? answer(repl, job, FETCH_ENTRIES, last)
                   : member_wait(repl);

    const int rc = build(repl, job);
    job->built = rc == 0;
    job->epoch = repl->log->epoch;
    wal_want(repl->ckpt->wal);
    if (rc < 0)
        return rc == -E_WAIT ? rc : answer(repl, job, FETCH_REFUSED, 0);
    return pursue(repl, job);
}

static void attempt_job(struct repl *repl, struct serve_job *job)
{
    if (!job->address[0] || !attempt_begin(repl, &job->attempt) || pursue(repl, job) == 0)
        return;
    (void)wait_until(&repl->volume->waits, job->until_ns);
    attempt_park(repl, &job->attempt);
}

void serve_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in)
{
    struct serve_job *job = NULL;
    for (size_t i = 0; i < ARRAY_COUNT(repl->server->jobs); i++) {
        struct serve_job *slot = &repl->server->jobs[i];
        if (strcmp(slot->address, envelope->address) == 0 || (!job && !slot->address[0]))
            job = slot;
    }
    struct fetch_request request;
    if (!job || !fetch_request_decode(in, &request) ||
        outbox_backlog(repl, envelope->address) > ENTRIES_BYTES_MAX)
        return;
    /* After a restart with no primary, only the asker can tell that its entry is committed. */
    const struct entry *entry = entries_at(&repl->log->entries, request.committed_index);
    if (entry && entry->term == request.committed_term && !rollback_is_active(repl))
        log_learn_commit(repl->log, request.committed_index);
    finish(repl, job);
    *job = (struct serve_job){.id = envelope->from,
                              .request = request,
                              .until_ns = repl->volume->now_ns +
                                          repl->settings->fetch_timeout_ms * NS_PER_MS};
    memcpy(job->address, envelope->address, sizeof(job->address));
    attempt_job(repl, job);
}

void serve_step(struct repl *repl)
{
    struct fetch_server *server = repl->server;
    if (server->committed_index != repl->log->committed.index || log_is_idle(repl->log))
        server->progress_ns = repl->volume->now_ns;
    server->committed_index = repl->log->committed.index;
    for (size_t i = 0; i < ARRAY_COUNT(server->jobs); i++)
        attempt_job(repl, &server->jobs[i]);
}

bool serve_is_busy(const struct repl *repl)
{
    for (size_t i = 0; i < ARRAY_COUNT(repl->server->jobs); i++) {
        if (repl->server->jobs[i].address[0])
            return true;
    }
    return false;
}

void serve_check(const struct repl *repl)
{
    for (size_t i = 0; i < ARRAY_COUNT(repl->server->jobs); i++) {
        const struct serve_job *job = &repl->server->jobs[i];
        assert(job->attempt.is_listed == (job->address[0] != '\0'));
        assert(job->address[0] || job->items.capacity == 0);
        assert(!job->address[0] || !job->built || job->epoch != repl->log->epoch ||
               job->index <= repl->log->applied.last.index);
    }
}

uint64_t serve_sent_bytes(const struct repl *repl)
{
    return repl->server->sent_bytes;
}
