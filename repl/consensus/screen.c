/* What libraft takes for granted about the messages that it is given. Each rule here stands for an
 * assertion that it would fail, memory that it would read unset, or a state that it would never
 * leave, on a network that delays and reorders. */
#include "repl/consensus/wire.h"

/* Committed entries match the primary's, though libraft has forgotten them and would refuse what
 * follows. And a member that cannot keep up takes no more than it has memory for. */
static void trim_append(const struct repl *repl, struct raft_append_entries *append)
{
    if (append->prev_log_index < repl->committed.index) {
        const uint32_t known =
            (uint32_t)min_u64(repl->committed.index - append->prev_log_index, append->n_entries);
        append->n_entries -= known;
        append->entries = append->n_entries > 0 ? append->entries + known : NULL;
        append->prev_log_index = repl->committed.index;
        append->prev_log_term = repl->committed.term;
    }
    if (repl->unapplied_bytes > replay_budget(repl))
        append->n_entries = 0;
}

/* libraft's own answer to an old term has an index that was never set. If the sender leads again by
 * then, it takes that for what this member holds. */
static bool is_from_primary(struct repl *repl, const struct raft_message *message, uint64_t term)
{
    if (term < repl->hard_state.term) {
        wire_send(repl,
                  &(struct raft_message){.type = RAFT_APPEND_ENTRIES_RESULT,
                                         .server_id = message->server_id,
                                         .server_address = message->server_address,
                                         .append_entries_result.term = repl->hard_state.term});
        return false;
    }
    repl->heard_ms = clock_now(repl);
    repl->clock.fast_until_ns = 0;
    return term > repl->hard_state.term || !member_leads(repl);
}

/* A refusal that was overtaken by an acknowledgement must not move the primary back beyond it. */
static bool is_news(const struct repl *repl, uint64_t id, struct raft_append_entries_result *result)
{
    raft_index match = 0;
    raft_match_index(&repl->raft, id, &match);
    if (result->rejected == 0 || result->term != repl->hard_state.term)
        return true;
    result->last_log_index = max_u64(result->last_log_index, match);
    return result->rejected > match;
}

bool screen_message(struct repl *repl, struct raft_message *message)
{
    switch (message->type) {
    case RAFT_APPEND_ENTRIES:
        trim_append(repl, &message->append_entries);
        return is_from_primary(repl, message, message->append_entries.term);
    case RAFT_INSTALL_SNAPSHOT:
        return is_from_primary(repl, message, message->install_snapshot.term);
    case RAFT_APPEND_ENTRIES_RESULT:
        if (message->append_entries_result.rejected == 0)
            wire_record_ack(repl, message->server_id);
        return is_news(repl, message->server_id, &message->append_entries_result);
    case RAFT_REQUEST_VOTE: /* libraft stays loyal until it stands itself, which some never do */
        clock_now(repl);
        message->request_vote.disrupt_leader |= !member_leads(repl) && !member_follows(repl);
        return true;
    case RAFT_REQUEST_VOTE_RESULT: /* libraft reads a candidate's state before it asks */
        return repl->raft.state == RAFT_CANDIDATE;
    default:
        return true;
    }
}
