#include "repl/consensus/wire.h"

#include "repl/consensus/busy.h"
#include "repl/consensus/clock.h"
#include "repl/consensus/role.h"
#include "repl/log/config.h"
#include "repl/member.h"
#include "repl/transport/outbox.h"

#include <stdlib.h>

/* The versions of libraft's structures that have the fields filled in here. */
enum {
    VOTE_VERSION = 2,
    VOTED_VERSION = 2,
    APPENDED_VERSION = 2
};

#define APPEND_BYTES MIB /* a message takes no further entry once it has this many */
#define BACKLOG_BYTES_MAX (16 * MIB)

/* A large entry on its way to a member, who says nothing until it has all arrived. */
struct large_send {
    char address[NET_ADDRESS_BYTES];
    uint64_t index;
    uint64_t term;
    uint64_t until_ns; /* when it counts as lost */
};

/* A member that has lately accepted an APPEND. */
struct ack {
    uint64_t id;
    uint64_t until_ms; /* by Raft's clock */
};

struct wire {
    struct ack acks[REPL_MEMBERS_MAX];
    struct large_send large_sends[REPL_MEMBERS_MAX]; /* in the configuration's order */
};

struct wire *wire_new(void)
{
    return calloc(1, sizeof(struct wire));
}

/* libraft sends everything again after one heartbeat's silence. For a large entry that would keep
 * the connection, and the member, too busy ever to answer. */
static bool may_send(struct repl *repl, const struct raft_message *message, uint64_t index,
                     const struct entry *entry)
{
    const struct raft_configuration *members = role_members(repl);
    const struct raft_server *server = config_find(members, message->server_id);
    if (entry->data.size < APPEND_BYTES || !server)
        return true;
    struct large_send *send =
        &repl->wire->large_sends[(server - members->servers) % REPL_MEMBERS_MAX];
    const uint64_t now = repl->volume->now_ns;
    if (now < send->until_ns && index <= send->index && send->term == repl->hard_state->term &&
        strcmp(send->address, server->address) == 0)
        return false;
    *send = (struct large_send){
        .index = index,
        .term = repl->hard_state->term,
        .until_ns =
            now + (repl->settings->heartbeat_ms + busy_ms_for(entry->data.size)) * NS_PER_MS};
    strncpy(send->address, server->address, sizeof(send->address) - 1);
    return true;
}

void wire_lost(struct repl *repl, const char *address)
{
    for (uint32_t i = 0; i < REPL_MEMBERS_MAX; i++) {
        const struct raft_server *server =
            role_in_raft(repl) ? config_find(role_members(repl), repl->wire->acks[i].id) : NULL;
        if (server && strcmp(server->address, address) == 0)
            repl->wire->acks[i].until_ms = 0;
        if (strcmp(repl->wire->large_sends[i].address, address) == 0)
            repl->wire->large_sends[i].until_ns = 0;
    }
}

/* The entries from `index` that go in one message. libraft takes a configuration's index to be that
 * of the first entry that it comes with, so a configuration always comes first. */
static uint64_t count_for_message(struct repl *repl, const struct raft_message *message,
                                  uint64_t index, uint64_t left)
{
    uint64_t count = 0;
    for (uint64_t bytes = 0; count < left && bytes < APPEND_BYTES; count++) {
        const struct entry *entry = entries_at(&repl->log->entries, index + count);
        if (!entry || entry->lost || (count > 0 && entry->kind == ENTRY_CONFIG) ||
            !may_send(repl, message, index + count, entry))
            break;
        bytes += entry->data.size;
    }
    return count;
}

/* The member's record, or else the one that has gone longest unused. */
static struct ack *ack_of(struct repl *repl, uint64_t id)
{
    struct ack *found = repl->wire->acks;
    for (uint32_t i = 1; i < REPL_MEMBERS_MAX && found->id != id; i++) {
        if (repl->wire->acks[i].id == id || repl->wire->acks[i].until_ms < found->until_ms)
            found = &repl->wire->acks[i];
    }
    return found;
}

void wire_record_ack(struct repl *repl, uint64_t id)
{
    *ack_of(repl, id) =
        (struct ack){id, clock_now(repl->clock) + repl->settings->election_timeout_ms};
}

bool wire_has_recent_ack(struct repl *repl, uint64_t id)
{
    const struct ack *ack = ack_of(repl, id);
    return ack->id == id && clock_now(repl->clock) < ack->until_ms;
}

/* What is left out, for a slow member's sake, is like a lost message: Raft sends it again. */
static void send_append(struct repl *repl, const struct raft_message *message)
{
    const struct raft_append_entries *append = &message->append_entries;
    uint64_t index = append->prev_log_index;
    uint64_t term = append->prev_log_term;
    /* libraft probes a member with all that it may lack, at every heartbeat. One that is down, or
     * is fetching, gets an empty APPEND instead. */
    uint64_t left = wire_has_recent_ack(repl, message->server_id) ? append->n_entries : 0;
    struct buffer body = {0};
    while (outbox_backlog(repl, message->server_address) < BACKLOG_BYTES_MAX) {
        const uint64_t count = count_for_message(repl, message, index + 1, left);
        const uint64_t head[] = {append->term, index, term, append->leader_commit, count};
        body.size = 0;
        int rc = message_add_numbers(&body, head, ARRAY_COUNT(head));
        for (uint64_t i = 0; rc == 0 && i < count; i++) {
            const struct entry *entry = entries_at(&repl->log->entries, ++index);
            term = entry->term;
            rc = message_add_entry(&body, entry);
        }
        if (rc == 0)
            outbox_send(repl, message->server_address, message->server_id, MESSAGE_APPEND, &body);
        left -= count;
        if (rc < 0 || count == 0 || left == 0)
            break;
    }
    buffer_free(&body);
}

static void send_numbers(struct repl *repl, const struct raft_message *message,
                         const uint64_t *numbers, size_t count)
{
    struct buffer body = {0};
    if (message_add_numbers(&body, numbers, count) == 0)
        outbox_send(repl, message->server_address, message->server_id,
                    (enum message_type)message->type, &body);
    buffer_free(&body);
}

void wire_send(struct repl *repl, const struct raft_message *message)
{
    const struct raft_append_entries_result *appended = &message->append_entries_result;
    const struct raft_request_vote *vote = &message->request_vote;
    const struct raft_request_vote_result *voted = &message->request_vote_result;
    const struct raft_install_snapshot *behind = &message->install_snapshot;
    const struct raft_timeout_now *now = &message->timeout_now;
    switch (message->type) {
    case RAFT_APPEND_ENTRIES:
        send_append(repl, message);
        break;
    case RAFT_APPEND_ENTRIES_RESULT:
        send_numbers(repl, message,
                     (uint64_t[]){appended->term, appended->rejected, appended->last_log_index}, 3);
        break;
    case RAFT_REQUEST_VOTE:
        send_numbers(repl, message,
                     (uint64_t[]){vote->term, vote->last_log_index, vote->last_log_term,
                                  vote->disrupt_leader, vote->pre_vote},
                     5);
        break;
    case RAFT_REQUEST_VOTE_RESULT:
        /* libraft refuses a pre-vote in the asker's term, who then never learns of a later one. */
        send_numbers(repl, message,
                     (uint64_t[]){max_u64(voted->term, repl->hard_state->term), voted->vote_granted,
                                  voted->pre_vote},
                     3);
        break;
    case RAFT_INSTALL_SNAPSHOT:
        send_numbers(repl, message,
                     (uint64_t[]){behind->term, behind->last_index, behind->last_term}, 3);
        break;
    case RAFT_TIMEOUT_NOW:
        send_numbers(repl, message,
                     (uint64_t[]){now->term, now->last_log_index, now->last_log_term}, 3);
        break;
    }
}

static bool decode_append(struct decoder *in, struct raft_append_entries *append)
{
    append->term = decode_varint(in);
    append->prev_log_index = decode_varint(in);
    append->prev_log_term = decode_varint(in);
    append->leader_commit = decode_varint(in);
    const uint32_t count = decode_bounded(in, (uint32_t)min_u64(decoder_left(in), UINT32_MAX));
    append->entries = count > 0 ? calloc(count, sizeof(struct raft_entry)) : NULL;
    uint64_t term = append->prev_log_term;
    for (; append->entries && append->n_entries < count && !in->failed; append->n_entries++) {
        const struct wire_entry entry = message_take_entry(in);
        if (entry.term < term || entry.term > append->term)
            decoder_fail(in);
        term = entry.term;
        append->entries[append->n_entries] = (struct raft_entry){
            .term = entry.term,
            .type = (enum raft_entry_type)entry.kind,
            .buf = {(void *)entry.data, entry.size}, /* which libraft only reads */
        };
    }
    return append->n_entries == count &&
           (append->prev_log_index == 0) == (append->prev_log_term == 0);
}

bool wire_decode(const struct envelope *envelope, struct decoder *in, struct raft_message *message)
{
    memset(message, 0, sizeof(*message));
    message->type = (enum raft_message_type)envelope->type;
    message->server_id = envelope->from;
    message->server_address = envelope->address;
    if (message->type == RAFT_APPEND_ENTRIES)
        return decode_append(in, &message->append_entries) && decoder_done(in);

    const uint64_t term = decode_varint(in);
    const uint64_t first = decode_varint(in);
    const uint64_t second = decode_varint(in);
    if (message->type == RAFT_APPEND_ENTRIES_RESULT) {
        message->append_entries_result = (struct raft_append_entries_result){
            .version = APPENDED_VERSION, .term = term, .rejected = first, .last_log_index = second};
    } else if (message->type == RAFT_REQUEST_VOTE) {
        const bool disrupt = decode_u8(in);
        message->request_vote = (struct raft_request_vote){
            VOTE_VERSION, term, envelope->from, first, second, disrupt, decode_u8(in)};
    } else if (message->type == RAFT_REQUEST_VOTE_RESULT) {
        message->request_vote_result = (struct raft_request_vote_result){
            .version = VOTED_VERSION, .term = term, .vote_granted = first, .pre_vote = second};
    } else if (message->type == RAFT_INSTALL_SNAPSHOT) {
        message->install_snapshot =
            (struct raft_install_snapshot){.term = term, .last_index = first, .last_term = second};
        if (first == 0 || second == 0)
            decoder_fail(in);
    } else {
        message->timeout_now = (struct raft_timeout_now){0, term, first, second};
    }
    return decoder_done(in);
}
