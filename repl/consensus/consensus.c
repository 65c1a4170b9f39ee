/* Driving libraft through raft_step, which does no I/O of its own.
 *
 * Whenever entries must go, libraft is closed and later started afresh from what is left, just as
 * after a crash. So there is one way into Raft, and it is the one that the tests crash through.
 */
#include "repl/consensus/wire.h"

#include <errno.h>
#include <stdlib.h>

#if RAFT_VERSION_NUMBER < 2200
#error "libraft before 0.22 can lose acknowledged commits; install 0.22 or later"
#endif

enum {
    IN_FLIGHT_ENTRIES_MAX = 8192
};

#define TELL_DELAY_NS NS_PER_MS

static int take_entries(struct repl *repl, const struct raft_update *update)
{
    int rc = 0;
    for (uint32_t i = 0; rc == 0 && i < update->entries.n; i++) {
        const struct raft_entry *given = &update->entries.batch[i];
        struct entry entry = {.kind = (enum entry_kind)given->type, .term = given->term};
        const size_t size = entry.kind == ENTRY_BARRIER ? 0 : given->buf.len;
        rc = buffer_append(&entry.data, given->buf.base, size);
        if (rc == 0)
            rc = entries_append(&repl->entries, &entry);
        if (rc == 0)
            repl->unapplied_bytes += size;
    }
    return rc;
}

static void save_hard_state(struct repl *repl)
{
    const struct raft *raft = &repl->raft;
    if (repl->hard_state.term == raft_current_term(raft) &&
        repl->hard_state.vote == raft_voted_for(raft))
        return;
    repl->hard_state.term = raft_current_term(raft);
    repl->hard_state.vote = raft_voted_for(raft);
    repl->hard_state_changed = true;
}

/* The floor is durable before any entry goes: this member may have helped to commit them. */
static void fall_behind(struct repl *repl, const struct raft_message *behind)
{
    repl->hard_state.floor = behind->install_snapshot.last_index;
    repl->hard_state.floor_term = behind->install_snapshot.last_term;
    /* Every member of its own configuration may since have been replaced. */
    strncpy(repl->hard_state.peer, behind->server_address, sizeof(repl->hard_state.peer) - 1);
    repl->hard_state_changed = true;
    outbox_sync(repl);
    rollback_truncate(repl, repl->commit_index + 1);
}

/* Its own uncommitted entries can go at once: nobody else was ever told that it has them. */
static void follow_role(struct repl *repl)
{
    const bool leads = member_leads(repl);
    if (leads == repl->was_leader)
        return;
    repl->was_leader = repl->must_skip = leads;
    repl->hand_over_to = 0;
    volume_report(repl->volume, leads ? "this member is now the primary"
                                      : "this member is no longer the primary");
    waits_wake_all(&repl->volume->waits);
    const uint64_t first = max_u64(repl->commit_index + 1, repl->led_from);
    if (leads)
        repl->clock.fast_until_ns = repl->clock.slow_until_ns = 0;
    else if (first < entries_end(&repl->entries))
        rollback_truncate(repl, first);
}

static void handle(struct repl *repl, const struct raft_event *event,
                   const struct raft_update *update)
{
    const bool has_entries = (update->flags & RAFT_UPDATE_ENTRIES) && event->type != RAFT_SUBMIT;
    const uint64_t end = entries_end(&repl->entries);
    save_hard_state(repl);
    if (member_leads(repl) && !repl->was_leader)
        repl->led_from = end;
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
    repl->commit_index = max_u64(repl->commit_index, raft_commit_index(&repl->raft));
    follow_role(repl); /* first: an answer must not speak for entries that this rolls back */
    if (!repl->in_raft || !(update->flags & RAFT_UPDATE_MESSAGES))
        return;
    for (uint32_t i = 0; i < update->messages.n; i++)
        wire_send(repl, &update->messages.batch[i]);
}

bool consensus_tell(struct repl *repl, struct raft_event *event)
{
    struct raft_update update;
    event->time = clock_now(repl);
    const int rc = raft_step(&repl->raft, event, &update);
    if (rc == 0)
        handle(repl, event, &update);
    else if (event->type != RAFT_TRANSFER)
        member_fail(repl, rc == RAFT_NOMEM ? -ENOMEM : -EPROTO, "replication");
    ownership_release(repl->raft_copies, event, &update, rc);
    return rc == 0 && repl->in_raft;
}

/* Entries as libraft wants them. */
static struct raft_entry *list_entries(const struct repl *repl, uint64_t first, uint32_t count)
{
    struct raft_entry *list = raft_calloc(count, sizeof(*list));
    void *batch = list ? raft_malloc(1) : NULL;
    for (uint32_t i = 0; batch && i < count; i++) {
        const struct entry *entry = entries_at(&repl->entries, first + i);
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
    const int rc = config_open(&repl->applied.last.config, &members);
    const struct raft_server *self = config_find(&members, repl->hard_state.id);
    const bool alone = self && self->role == RAFT_VOTER && config_voters(&members) == 1;
    const uint64_t term = max_u64(repl->hard_state.term, repl->applied.last.term) + alone;
    raft_configuration_close(&members);
    if (term != repl->hard_state.term) {
        repl->hard_state.term = term;
        repl->hard_state.vote = alone ? repl->hard_state.id : 0;
        repl->hard_state_changed = true;
    }
    return rc;
}

void consensus_start(struct repl *repl)
{
    const uint32_t count = (uint32_t)(entries_end(&repl->entries) - repl->entries.first);
    struct raft_snapshot_metadata snapshot = {.index = repl->committed.index,
                                              .term = repl->committed.term,
                                              .configuration_index = repl->committed.config.index};
    struct raft_entry *list = count > 0 ? list_entries(repl, repl->entries.first, count) : NULL;
    memset(&repl->raft, 0, sizeof(repl->raft));
    if ((count > 0 && !list) || raise_term(repl) < 0 ||
        config_open(&repl->committed.config, &snapshot.configuration) < 0 ||
        raft_init(&repl->raft, NULL, NULL, repl->hard_state.id, repl->hard_state.address) != 0) {
        raft_configuration_close(&snapshot.configuration);
        free_list(list);
        member_fail(repl, -ENOMEM, "starting replication");
        return;
    }
    raft_seed(&repl->raft, (uint32_t)random_next(&repl->random));
    raft_set_pre_vote(&repl->raft, true);
    raft_set_heartbeat_timeout(&repl->raft, MEMBER_HEARTBEAT_MS);
    raft_set_election_timeout(&repl->raft, MEMBER_ELECTION_MS);
    raft_set_install_snapshot_timeout(&repl->raft, MEMBER_ELECTION_MS);
    raft_set_max_inflight_entries(&repl->raft, IN_FLIGHT_ENTRIES_MAX);
    repl->in_raft = true;
    repl->snapshot_index = repl->committed.index;
    repl->persisted = repl->applied.last.index;

    struct raft_event event = {.type = RAFT_START};
    event.start.term = repl->hard_state.term;
    event.start.voted_for = repl->hard_state.vote;
    event.start.metadata = &snapshot;
    event.start.start_index = repl->entries.first;
    event.start.entries = list;
    event.start.n_entries = count;
    consensus_tell(repl, &event);
}

void consensus_stop(struct repl *repl)
{
    if (repl->in_raft)
        raft_close(&repl->raft, NULL);
    repl->in_raft = repl->was_leader = false;
    repl->hand_over_to = 0;
}

void consensus_submit(struct repl *repl)
{
    if (member_leads(repl) && repl->must_skip && numbers_skip(repl) < 0)
        member_fail(repl, -ENOMEM, "replication");
    repl->must_skip = false;
    if (!member_leads(repl))
        return;
    const uint64_t first = raft_last_index(&repl->raft) + 1;
    struct raft_event event = {.type = RAFT_SUBMIT};
    event.submit.n = (uint32_t)(entries_end(&repl->entries) - first);
    if (event.submit.n == 0)
        return;
    event.submit.entries = list_entries(repl, first, event.submit.n);
    repl->told_index = repl->commit_index;
    if (event.submit.entries)
        consensus_tell(repl, &event);
    else
        member_fail(repl, -ENOMEM, "replication");
    free_list(event.submit.entries);
}

/* A candidate asks only those who are voters in its configuration, which may be newer than this
 * member's. Raft has them vote all the same, or a primary that crashed while making a voter could
 * never be replaced. libraft does not, so for that one step it is told that this member votes. */
static void tell_message(struct repl *repl, struct raft_message *message)
{
    struct raft_configuration *members = &repl->raft.configuration;
    struct raft_server *self = NULL;
    for (uint32_t i = 0; message->type == RAFT_REQUEST_VOTE && i < members->n; i++) {
        if (members->servers[i].id == repl->hard_state.id &&
            members->servers[i].role == RAFT_STANDBY)
            self = &members->servers[i];
    }
    if (self)
        self->role = RAFT_VOTER;
    const bool goes_on = consensus_tell(
        repl, &(struct raft_event){.type = RAFT_RECEIVE, .receive.message = message});
    if (self && goes_on)
        self->role = RAFT_STANDBY;
}

void consensus_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in)
{
    consensus_submit(repl);
    struct raft_message message;
    struct raft_append_entries *append = &message.append_entries;
    bool usable = wire_decode(envelope, in, &message) && repl->in_raft;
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

const struct raft_server *consensus_leader(const struct repl *repl)
{
    if (member_leads(repl))
        return config_find(&repl->raft.configuration, repl->hard_state.id);
    return member_follows(repl)
               ? config_find(&repl->raft.configuration, repl->raft.follower_state.current_leader.id)
               : NULL;
}

static void report_durable(struct repl *repl)
{
    uint64_t index = max_u64(repl->persisted, repl->entries.first - 1);
    for (const struct entry *next; (next = entries_at(&repl->entries, index + 1)) &&
                                   next->seq != 0 && next->seq <= repl->ckpt->wal->durable_seq;)
        index++;
    if (index == repl->persisted)
        return;
    repl->persisted = index;
    consensus_tell(repl, &(struct raft_event){.type = RAFT_PERSISTED_ENTRIES,
                                              .persisted_entries.index = index});
}

/* Replicas learn what is committed with the next entry. If none comes soon, they are sent an empty
 * APPEND, so that their readers need not wait for a heartbeat. */
static uint64_t tell_commit(struct repl *repl)
{
    const uint64_t now = repl->volume->now_ns;
    if (!member_leads(repl) || repl->told_index >= repl->commit_index) {
        repl->told_ns = now + TELL_DELAY_NS;
        return UINT64_MAX;
    }
    if (now < repl->told_ns)
        return repl->told_ns;
    uint64_t told = repl->commit_index;
    for (uint32_t i = 0; i < repl->raft.configuration.n; i++) {
        const struct raft_server *server = &repl->raft.configuration.servers[i];
        raft_index match = 0;
        raft_match_index(&repl->raft, server->id, &match);
        const struct entry *entry = entries_at(&repl->entries, match);
        if (server->id == repl->hard_state.id || !entry || match <= repl->told_index)
            continue;
        wire_send(repl, &(struct raft_message){.type = RAFT_APPEND_ENTRIES,
                                               .server_id = server->id,
                                               .server_address = server->address,
                                               .append_entries = {0, repl->hard_state.term, match,
                                                                  entry->term, told, 0, 0}});
    }
    repl->told_index = told;
    return UINT64_MAX;
}

uint64_t consensus_step(struct repl *repl)
{
    consensus_submit(repl);
    if (repl->in_raft)
        report_durable(repl);
    if (repl->in_raft && clock_now(repl) >= raft_timeout(&repl->raft))
        consensus_tell(repl, &(struct raft_event){.type = RAFT_TIMEOUT});
    if (!repl->in_raft)
        return repl->volume->now_ns;
    return min_u64(tell_commit(repl), clock_deadline(repl, raft_timeout(&repl->raft)));
}
