#include "repl/consensus/screen.h"

#include "repl/consensus/clock.h"
#include "repl/consensus/role.h"
#include "repl/consensus/wire.h"
#include "repl/log/replay.h"
#include "repl/member.h"

/* Committed entries match the primary's, though libraft has forgotten them and would refuse what
 * follows. And a member that cannot keep up takes no more than it has memory for. */
static void trim_append(const struct repl *repl, struct raft_append_entries *append)
{
    if (append->prev_log_index < repl->log->committed.index) {
        const uint32_t known = (uint32_t)min_u64(
            repl->log->committed.index - append->prev_log_index, append->n_entries);
        append->n_entries -= known;
        append->entries = append->n_entries > 0 ? append->entries + known : NULL;
        append->prev_log_index = repl->log->committed.index;
        append->prev_log_term = repl->log->committed.term;
    }
    if (repl->log->unapplied_bytes > replay_budget(repl->ckpt))
        append->n_entries = 0;
}

/* libraft's own answer to an old term has an index that was never set. If the sender leads again by
 * then, it takes that for what this member holds. */
static bool is_from_primary(struct repl *repl, const struct raft_message *message, uint64_t term)
{
    if (term < repl->hard_state->term) {
        wire_send(repl,
                  &(struct raft_message){.type = RAFT_APPEND_ENTRIES_RESULT,
                                         .server_id = message->server_id,
                                         .server_address = message->server_address,
                                         .append_entries_result.term = repl->hard_state->term});
        return false;
    }
    clock_hear_leader(repl->clock);
    return term > repl->hard_state->term || !role_leads(repl);
}

/* A refusal that was overtaken by an acknowledgement must not move the primary back beyond it. */
static bool is_news(const struct repl *repl, uint64_t id, struct raft_append_entries_result *result)
{
    const uint64_t match = role_match_index(repl, id);
    if (result->rejected == 0 || result->term != repl->hard_state->term)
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
    case RAFT_REQUEST_VOTE: /* libraft refuses votes until it stands, which some never do */
        clock_now(repl->clock);
        message->request_vote.disrupt_leader |= !role_leads(repl) && !role_follows(repl);
        return true;
    case RAFT_REQUEST_VOTE_RESULT: /* libraft reads a candidate's state before it asks */
        return role_is_candidate(repl);
    default:
        return true;
    }
}
