/* What must hold at all times: of a member's state, of what it sends, and of what it
 * tells callers. */
#include "repl/wire.h"
#include "tests/cluster/parts.h"

static void watch_checkpoint(struct node *node)
{
    const struct ckpt *ckpt = &node->fs.engine.ckpt;
    const struct super *super =
        ckpt->round.phase == ROUND_SWITCHING ? &ckpt->round.next : &ckpt->super;
    struct standing standing;
    struct note note;
    REQUIRE(note_decode(super->note, super->note_length, &note, &standing),
            "a superblock's note is malformed");
    ledger_settle(&node->trial->ledger, point_of(&standing.mark), "checkpointed");
}

void watch_node(struct node *node)
{
    struct trial *trial = node->trial;
    const struct repl *repl = node->replica.repl;
    const struct volume *volume = &node->fs.engine.volume;
    REQUIRE(!node->replica.lost_store, "%s: %s", node->address, node->replica.loss.text);
    REQUIRE(!volume->failure && !repl->dead, "%s has failed: %s", node->address,
            volume->failure_reason.text);
    if (member_leads(repl) && node->reigning != repl->ballot.term) {
        node->reigning = repl->ballot.term;
        NOTE(node, "leads term %" PRIu64 " from %" PRIu64, node->reigning, node_point(node).index);
        ledger_crown(&trial->ledger, node->reigning, node->id, node_point(node));
        trial->seen->reigns++;
    }
    if (node->corpse)
        return;

    const bool whole = member_is_whole(repl);
    if (whole != node->was_whole)
        NOTE(node, "is %s at %" PRIu64, whole ? "whole" : "partial", node_point(node).index);
    trial->seen->fetches += node->was_whole && !whole;
    /* The moment at which it gives up entries is one that a timer would hardly ever hit. */
    if (node->was_whole && !whole && (trial->shape->faults & FAULT_CRASH) && trial_chance(trial, 4))
        node->fuse = 1 + trial_below(trial, 40);
    node->was_whole = whole;

    REQUIRE(whole || !repl->in_raft, "%s is partial and takes part in Raft", node->address);
    REQUIRE(repl->ballot.term >= node->promised.term, "%s has forgotten a term", node->address);
    REQUIRE(repl->ballot.term > node->promised.term ||
                max_u64(node_point(node).index, repl->ballot.floor) >= node->promised.index,
            "%s said that it held commit %" PRIu64 ", and has lost it", node->address,
            node->promised.index);
    ledger_settle(&trial->ledger, point_of(&repl->settled), "taken for settled");
    watch_checkpoint(node);
}

static void watch_vote(struct node *node, uint64_t term, uint64_t vote)
{
    REQUIRE(term > node->vote_term || (term == node->vote_term && vote == node->vote),
            "%s votes twice in term %" PRIu64, node->address, term);
    node->vote_term = term;
    node->vote = vote;
}

static void watch_promise(struct node *node, const struct raft_append_entries_result *result)
{
    struct reign *reign = ledger_reign(&node->trial->ledger, result->term);
    if (result->rejected || !reign)
        return;
    reign->held[node->number] = max_u64(reign->held[node->number], result->last_log_index);
    if (result->term > node->promised.term || result->last_log_index > node->promised.index)
        node->promised = (struct point){result->last_log_index, result->term};
}

void watch_message(struct node *node, const uint8_t *bytes, size_t size)
{
    struct decoder in = decoder_make(bytes, size);
    struct envelope envelope;
    struct raft_message message;
    REQUIRE(envelope_decode(&in, &envelope), "%s sends a malformed envelope", node->address);
    if (envelope.type < MESSAGE_APPENDED || envelope.type > MESSAGE_VOTED)
        return;
    REQUIRE(wire_decode(&envelope, &in, &message), "%s sends a malformed message", node->address);
    REQUIRE(node->replica.repl->standing.gap_count == 0, "%s is partial, and votes or acknowledges",
            node->address);
    const struct raft_request_vote_result *voted = &message.request_vote_result;
    if (envelope.type == MESSAGE_APPENDED)
        watch_promise(node, &message.append_entries_result);
    if (envelope.type == MESSAGE_VOTE && !message.request_vote.pre_vote)
        watch_vote(node, message.request_vote.term, node->id);
    if (envelope.type == MESSAGE_VOTED && voted->vote_granted && !voted->pre_vote)
        watch_vote(node, voted->term, envelope.to);
}

void watch_acknowledgement(const struct caller *caller)
{
    struct node *node = caller->node;
    struct trial *trial = node->trial;
    const struct repl *repl = node->replica.repl;
    ledger_settle(&trial->ledger, caller->awaited, "acknowledged");
    trial->seen->acknowledged++;
    if (!member_leads(repl) || repl->ballot.term != caller->awaited.term)
        return;
    const struct reign *reign = ledger_reign(&trial->ledger, caller->awaited.term);
    uint32_t holders = 1;
    for (uint32_t i = 0; i < NODES_MAX; i++)
        holders += reign->held[i] >= caller->awaited.index;
    REQUIRE(holders > min_u64(caller->voters, roster_voters(&repl->raft.configuration)) / 2,
            "%s acknowledges commit %" PRIu64 ", which no majority holds", node->address,
            caller->awaited.index);
}
