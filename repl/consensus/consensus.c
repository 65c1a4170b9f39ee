#include "repl/consensus/consensus.h"

#include "base/random.h"
#include "repl/consensus/clock.h"
#include "repl/consensus/ownership.h"
#include "repl/consensus/role.h"
#include "repl/consensus/screen.h"
#include "repl/consensus/wire.h"
#include "repl/life.h"
#include "repl/log/config.h"
#include "repl/log/numbers.h"
#include "repl/log/replay.h"
#include "repl/log/rollback.h"
#include "repl/member.h"
#include "repl/transport/outbox.h"

#include <errno.h>
#include <stdlib.h>

#if RAFT_VERSION_NUMBER < 2200
#error "libraft before 0.22 can lose acknowledged commits; install 0.22 or later"
#endif

enum {
    IN_FLIGHT_ENTRIES_MAX = 8192
};

#define TELL_DELAY_NS NS_PER_MS

struct consensus {
    struct raft *raft; /* from role_enter_raft */
    struct random random;
    bool raft_copies; /* see ownership.h */
    bool was_leader;
    bool must_skip;    /* it has become the primary, and has yet to make its first entries */
    uint64_t led_from; /* the first index of its own term as primary */
    uint64_t persisted;
    uint64_t snapshot_index;
    uint64_t told_index; /* the commit index that the others were last sent */
    uint64_t told_ns;
};

struct consensus *consensus_new(uint64_t seed)
{
    struct consensus *consensus = calloc(1, sizeof(*consensus));
    if (!consensus || ownership_probe(&consensus->raft_copies) < 0) {
        free(consensus);
        return NULL;
    }
    consensus->random.state = seed;
    return consensus;
}

static int take_entries(struct repl *repl, const struct raft_update *update)
{
    int rc = 0;
    for (uint32_t i = 0; rc == 0 && i < update->entries.n; i++) {
        const struct raft_entry *given = &update->entries.batch[i];
        struct entry entry = {.kind = (enum entry_kind)given->type, .term = given->term};
        const size_t size = entry.kind == ENTRY_BARRIER ? 0 : given->buf.len;
        rc = buffer_append(&entry.data, given->buf.base, size);
        if (rc == 0)
            rc = log_append(repl->log, &entry);
    }
    return rc;
}

static void save_vote(struct repl *repl, uint64_t term, uint64_t vote)
{
    assert(term >= repl->hard_state->term);
    if (term == repl->hard_state->term && vote == repl->hard_state->vote)
        return;
    struct hard_state *hard_state = outbox_change_hard_state(repl);
    hard_state->term = term;
    hard_state->vote = vote;
}

/* The member may have helped to commit the entries that it now drops. The floor keeps it out of
 * elections until it has them again, and a rollback waits for the floor to be durable. */
static void fall_behind(struct repl *repl, const struct raft_message *behind)
{
    struct hard_state *hard_state = outbox_change_hard_state(repl);
    hard_state->floor = behind->install_snapshot.last_index;
    hard_state->floor_term = behind->install_snapshot.last_term;
    /* Every member of its own configuration may since have been replaced. */
    strncpy(hard_state->peer, behind->server_address, sizeof(hard_state->peer) - 1);
    rollback_truncate(repl, repl->log->commit_index + 1);
}

/* A deposed primary drops its own uncommitted entries at once. That is safe, since it has
 * acknowledged them to no other primary. */
static void follow_role(struct repl *repl)
{
    const bool leads = role_leads(repl);
    if (leads == repl->consensus->was_leader)
        return;
    repl->consensus->was_leader = repl->consensus->must_skip = leads;
    volume_report(repl->volume, leads ? "this member is now the primary"
                                      : "this member is no longer the primary");
    waits_wake_all(&repl->volume->waits);
    const uint64_t first = max_u64(repl->log->commit_index + 1, repl->consensus->led_from);
    if (leads)
        clock_steady(repl->clock);
    else if (first < entries_end(&repl->log->entries))
        rollback_truncate(repl, first);
}

static void handle(struct repl *repl, const struct raft_event *event,
                   const struct raft_update *update)
{
    const bool has_entries = (update->flags & RAFT_UPDATE_ENTRIES) && event->type != RAFT_SUBMIT;
    const uint64_t end = entries_end(&repl->log->entries);
    save_vote(repl, raft_current_term(repl->consensus->raft),
              raft_voted_for(repl->consensus->raft));
    if (role_leads(repl) && !repl->consensus->was_leader)
        repl->consensus->led_from = end;
    if (update->flags & RAFT_UPDATE_SNAPSHOT) {
        fall_behind(repl, event->receive.message);
        return;
    }
    const bool conflicts = has_entries && update->entries.index < end;
    const int rc = has_entries && !conflicts ? take_entries(repl, update) : 0;
    if (has_entries)
        raft_free(update->entries.batch[0].batch);
    if (conflicts || rc < 0) { /* the primary will send them again */
        rollback_truncate(repl, conflicts ? update->entries.index : end);
        return;
    }
    log_learn_commit(repl->log, raft_commit_index(repl->consensus->raft));
    follow_role(repl); /* first: an answer must not speak for entries that this rolls back */
    if (!role_in_raft(repl) || !(update->flags & RAFT_UPDATE_MESSAGES))
        return;
    for (uint32_t i = 0; i < update->messages.n; i++)
        wire_send(repl, &update->messages.batch[i]);
}

/* Gives Raft an event. False if it was refused, or the member has left Raft. A configuration in the
 * event is taken over, and so are the entries of RAFT_START. */
static bool tell(struct repl *repl, struct raft_event *event)
{
    struct raft_update update;
    event->time = clock_now(repl->clock);
    assert(role_in_raft(repl));
    const bool was_transferring = role_is_transferring(repl);
    const int rc = raft_step(repl->consensus->raft, event, &update);
    if (was_transferring && !role_is_transferring(repl))
        member_wake(repl);
    if (rc == 0)
        handle(repl, event, &update);
    else if (event->type != RAFT_TRANSFER)
        member_fail(repl, rc == RAFT_NOMEM ? -ENOMEM : -EPROTO, "replication");
    ownership_release(repl->consensus->raft_copies, event, &update, rc);
    return rc == 0 && role_in_raft(repl);
}

/* Entries as libraft wants them. */
static struct raft_entry *list_entries(const struct repl *repl, uint64_t first, uint32_t count)
{
    struct raft_entry *list = raft_calloc(count, sizeof(*list));
    void *batch = list ? raft_malloc(1) : NULL;
    for (uint32_t i = 0; batch && i < count; i++) {
        const struct entry *entry = entries_at(&repl->log->entries, first + i);
        list[i] = (struct raft_entry){entry->term,
                                      (enum raft_entry_type)entry->kind,
                                      {entry->data.bytes, entry->data.size},
                                      batch};
    }
    if (!batch)
        raft_free(list);
    return batch ? list : NULL;
}

static void free_list(struct raft_entry *list)
{
    if (list)
        raft_free(list[0].batch);
    raft_free(list);
}

/* libraft lets an only voter lead without a new term. After a crash it could then give the same
 * index and term to a different entry, so here it always gets one. */
static int raise_term(struct repl *repl)
{
    struct raft_configuration members;
    const int rc = config_open(&repl->log->applied.last.config, &members);
    const struct raft_server *self = config_find(&members, repl->hard_state->id);
    const bool alone = self && self->role == RAFT_VOTER && config_voters(&members) == 1;
    const uint64_t term = max_u64(repl->hard_state->term, repl->log->applied.last.term) + alone;
    raft_configuration_close(&members);
    if (term != repl->hard_state->term)
        save_vote(repl, term, alone ? repl->hard_state->id : 0);
    return rc;
}

static int enter_raft(struct repl *repl)
{
    struct raft *raft = repl->consensus->raft = role_enter_raft(repl);
    if (!raft)
        return -ENOMEM;
    raft_seed(raft, (uint32_t)random_next(&repl->consensus->random));
    raft_set_pre_vote(raft, true);
    raft_set_heartbeat_timeout(raft, repl->settings->heartbeat_ms);
    raft_set_election_timeout(raft, repl->settings->election_timeout_ms);
    raft_set_install_snapshot_timeout(raft, repl->settings->election_timeout_ms);
    raft_set_max_inflight_entries(raft, IN_FLIGHT_ENTRIES_MAX);
    return 0;
}

void consensus_start(struct repl *repl)
{
    assert(!role_in_raft(repl) && member_is_complete(repl) && !rollback_is_active(repl));
    const uint32_t count = (uint32_t)(entries_end(&repl->log->entries) - repl->log->entries.first);
    struct raft_snapshot_metadata snapshot = {.index = repl->log->committed.index,
                                              .term = repl->log->committed.term,
                                              .configuration_index =
                                                  repl->log->committed.config.index};
    struct raft_entry *list =
        count > 0 ? list_entries(repl, repl->log->entries.first, count) : NULL;
    if ((count > 0 && !list) || raise_term(repl) < 0 ||
        config_open(&repl->log->committed.config, &snapshot.configuration) < 0 ||
        enter_raft(repl) < 0) {
        raft_configuration_close(&snapshot.configuration);
        free_list(list);
        member_fail(repl, -ENOMEM, "starting replication");
        return;
    }
    repl->consensus->was_leader = repl->consensus->must_skip = false;
    member_wake(repl);
    repl->consensus->snapshot_index = repl->log->committed.index;
    repl->consensus->persisted = repl->log->applied.last.index;

    struct raft_event event = {.type = RAFT_START};
    event.start.term = repl->hard_state->term;
    event.start.voted_for = repl->hard_state->vote;
    event.start.metadata = &snapshot;
    event.start.start_index = repl->log->entries.first;
    event.start.entries = list;
    event.start.n_entries = count;
    tell(repl, &event);
}

void consensus_submit(struct repl *repl)
{
    if (role_leads(repl) && repl->consensus->must_skip && numbers_skip(repl) < 0)
        member_fail(repl, -ENOMEM, "replication");
    repl->consensus->must_skip = false;
    if (!role_leads(repl))
        return;
    const uint64_t first = raft_last_index(repl->consensus->raft) + 1;
    struct raft_event event = {.type = RAFT_SUBMIT};
    event.submit.n = (uint32_t)(entries_end(&repl->log->entries) - first);
    if (event.submit.n == 0)
        return;
    event.submit.entries = list_entries(repl, first, event.submit.n);
    repl->consensus->told_index = repl->log->commit_index;
    if (event.submit.entries)
        tell(repl, &event);
    else
        member_fail(repl, -ENOMEM, "replication");
    free_list(event.submit.entries);
}

/* A candidate asks only those who are voters in its configuration, which may be newer than this
 * member's. Raft has them vote all the same, or a primary that crashed while making a voter could
 * never be replaced. libraft does not, so for that one step it is told that this member votes. */
static void tell_message(struct repl *repl, struct raft_message *message)
{
    struct raft_configuration *members = &repl->consensus->raft->configuration;
    struct raft_server *self = NULL;
    for (uint32_t i = 0; message->type == RAFT_REQUEST_VOTE && i < members->n; i++) {
        if (members->servers[i].id == repl->hard_state->id &&
            members->servers[i].role == RAFT_STANDBY)
            self = &members->servers[i];
    }
    if (self)
        self->role = RAFT_VOTER;
    const bool goes_on =
        tell(repl, &(struct raft_event){.type = RAFT_RECEIVE, .receive.message = message});
    if (self && goes_on)
        self->role = RAFT_STANDBY;
}

void consensus_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in)
{
    consensus_submit(repl);
    struct raft_message message;
    struct raft_append_entries *append = &message.append_entries;
    bool usable = wire_decode(envelope, in, &message) && role_in_raft(repl);
    struct raft_entry *list = message.type == RAFT_APPEND_ENTRIES ? append->entries : NULL;
    usable = usable && screen_message(repl, &message);
    if (usable && message.type == RAFT_APPEND_ENTRIES) {
        if (append->n_entries > 0) /* libraft frees this, or hands it back with the entries */
            append->entries[0].batch = raft_malloc(1);
        for (uint32_t i = 1; i < append->n_entries; i++)
            append->entries[i].batch = append->entries[0].batch;
        usable = append->n_entries == 0 || append->entries[0].batch;
    }
    if (usable)
        tell_message(repl, &message);
    free(list);
}

static void report_durable(struct repl *repl)
{
    uint64_t index = max_u64(repl->consensus->persisted, repl->log->entries.first - 1);
    for (const struct entry *next; (next = entries_at(&repl->log->entries, index + 1)) &&
                                   next->seq != 0 && next->seq <= repl->ckpt->wal->durable_seq;)
        index++;
    if (index == repl->consensus->persisted)
        return;
    repl->consensus->persisted = index;
    tell(repl,
         &(struct raft_event){.type = RAFT_PERSISTED_ENTRIES, .persisted_entries.index = index});
}

/* Replicas learn what is committed with the next entry. If none comes soon, they are sent an empty
 * APPEND, so that their readers need not wait for a heartbeat. */
static uint64_t tell_commit(struct repl *repl)
{
    const uint64_t now = repl->volume->now_ns;
    if (!role_leads(repl) || repl->consensus->told_index >= repl->log->commit_index) {
        repl->consensus->told_ns = now + TELL_DELAY_NS;
        return UINT64_MAX;
    }
    if (now < repl->consensus->told_ns)
        return repl->consensus->told_ns;
    uint64_t told = repl->log->commit_index;
    const struct raft_configuration *members = role_members(repl);
    for (uint32_t i = 0; i < members->n; i++) {
        const struct raft_server *server = &members->servers[i];
        const uint64_t match = role_match_index(repl, server->id);
        const struct entry *entry = entries_at(&repl->log->entries, match);
        if (server->id == repl->hard_state->id || !entry || match <= repl->consensus->told_index)
            continue;
        wire_send(repl, &(struct raft_message){.type = RAFT_APPEND_ENTRIES,
                                               .server_id = server->id,
                                               .server_address = server->address,
                                               .append_entries = {0, repl->hard_state->term, match,
                                                                  entry->term, told, 0, 0}});
    }
    repl->consensus->told_index = told;
    return UINT64_MAX;
}

uint64_t consensus_step(struct repl *repl)
{
    consensus_submit(repl);
    if (role_in_raft(repl))
        report_durable(repl);
    if (role_in_raft(repl) && clock_now(repl->clock) >= raft_timeout(repl->consensus->raft))
        tell(repl, &(struct raft_event){.type = RAFT_TIMEOUT});
    if (!role_in_raft(repl))
        return repl->volume->now_ns;
    return min_u64(tell_commit(repl),
                   clock_deadline(repl->clock, raft_timeout(repl->consensus->raft)));
}

bool consensus_takes_entries(const struct repl *repl)
{
    assert(role_leads(repl));
    return !repl->consensus->must_skip && !role_is_transferring(repl);
}

/* libraft would choose the same one every time, dead or not. */
static uint64_t choose_successor(struct repl *repl)
{
    uint64_t chosen = 0;
    const struct raft_configuration *members = role_members(repl);
    for (uint32_t i = 0, count = 0; i < members->n; i++) {
        const struct raft_server *server = &members->servers[i];
        if (server->id != repl->hard_state->id && server->role == RAFT_VOTER &&
            role_match_index(repl, server->id) >= repl->log->applied.last.index &&
            random_below(&repl->consensus->random, ++count) == 0)
            chosen = server->id;
    }
    return chosen;
}

void consensus_transfer(struct repl *repl, uint64_t id)
{
    assert(role_leads(repl) && log_is_idle(repl->log));
    if (id == MEMBER_ANY)
        id = choose_successor(repl);
    tell(repl, &(struct raft_event){.type = RAFT_TRANSFER, .transfer.server_id = id});
}

void consensus_config_committed(struct repl *repl)
{
    const struct log_point *committed = &repl->log->committed;
    struct raft_event event = {.type = RAFT_CONFIGURATION, .configuration.index = committed->index};
    const int rc = config_open(&committed->config, &event.configuration.conf);
    if (rc < 0)
        member_fail(repl, rc, "reading the cluster's members");
    else
        tell(repl, &event);
}

/* An entry that cannot be sent is dropped as soon as it may, so that whoever lacks it is told to
 * fetch.
 */
static uint64_t first_to_keep(const struct repl *repl)
{
    const struct raft_log *log = repl->log;
    const uint64_t budget = replay_budget(repl->ckpt);
    uint64_t first = log->entries.first;
    if (log->entries.memory <= budget + log->uncommitted_bytes + log->unapplied_bytes &&
        log->lost_index < first)
        return first;
    /* The others can commit an entry before it is durable here, and libraft needs it till then. */
    const uint64_t last = min_u64(log->committed.index, repl->consensus->persisted);
    for (uint64_t memory = log->entries.memory;
         (memory > budget / 8 * 7 || first <= log->lost_index) && first <= last;)
        memory -= entry_memory(entries_at(&log->entries, first++));
    return first;
}

/* The store itself is Raft's snapshot, so one is taken just by saying so. */
void consensus_compact(struct repl *repl)
{
    const struct log_point *committed = &repl->log->committed;
    if (!role_in_raft(repl) || committed->index <= repl->consensus->snapshot_index)
        return;
    const uint64_t first = first_to_keep(repl);
    struct raft_event event = {.type = RAFT_SNAPSHOT};
    event.snapshot.trailing = (uint32_t)(committed->index + 1 - first);
    event.snapshot.metadata = (struct raft_snapshot_metadata){
        .index = committed->index,
        .term = committed->term,
        .configuration_index = committed->config.index,
    };
    if (first == repl->log->entries.first ||
        config_open(&committed->config, &event.snapshot.metadata.configuration) < 0)
        return;
    repl->consensus->snapshot_index = committed->index;
    if (tell(repl, &event))
        log_compact(repl->log, first);
}

void consensus_check(const struct repl *repl)
{
    const struct consensus *consensus = repl->consensus;
    const struct raft_log *log = repl->log;
    if (!role_in_raft(repl))
        return;
    assert(raft_current_term(consensus->raft) == repl->hard_state->term);
    assert(raft_voted_for(consensus->raft) == repl->hard_state->vote);
    assert(log->applied.last.term <= repl->hard_state->term);
    assert(consensus->was_leader == role_leads(repl));
    assert(consensus->snapshot_index <= log->committed.index);
    const struct entry *persisted = entries_at(&log->entries, consensus->persisted);
    assert(consensus->persisted <= log->applied.last.index);
    assert(!persisted || persisted->seq <= repl->ckpt->wal->durable_seq);
    /* Only a primary has entries that libraft has yet to hear of. */
    const uint64_t last = entries_end(&log->entries) - 1;
    const uint64_t submitted = raft_last_index(consensus->raft);
    assert(submitted == last || (submitted < last && role_leads(repl)));
}
