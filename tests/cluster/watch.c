/* What must hold at all times: of a member's state, of what it sends, and of what it
 * tells callers. */
#include "repl/consensus/wire.h"
#include "tests/cluster/state.h"
#include "txn/check.h"

enum {
    ITEMS_CHECK_TURNS = 256 /* between passes over every item */
};

static void watch_checkpoint(struct node *node)
{
    const struct ckpt *ckpt = &node->fs.engine.ckpt;
    const struct super *super =
        ckpt->current.phase == CHECKPOINT_SWITCHING ? &ckpt->current.next : &ckpt->super;
    struct applied_state applied;
    struct commit_meta meta;
    REQUIRE(meta_decode(super->raft_meta, super->raft_meta_length, &meta, &applied),
            "a superblock's Raft metadata is malformed");
    ledger_mark_committed(&node->trial->ledger, point_of(&applied.last), "checkpointed");
}

/* A wait for a number succeeds only for the commit that was told it. One that lasted is refused
 * only by the member that once rolled it back. */
static void watch_number(struct node *node, const struct reign *reign,
                         const struct ledger_commit *commit)
{
    const struct repl *repl = node->replica.repl;
    const struct point point = {commit->index, reign->term};
    const bool lasted =
        ledger_leads_to(&node->trial->ledger, point, point_of(&repl->log->committed));
    const bool is_lost = repl_number_is_lost(repl, point.index);
    REQUIRE(!lasted || !is_lost || numbers_was_dropped(repl, point.index),
            "%s takes commit %" PRIu64 " for lost", node->address, point.index);
    REQUIRE(lasted || is_lost || !commit->nosync,
            "%s has given the number of NOSYNC commit %" PRIu64 " to another", node->address,
            point.index);
    node->trial->seen->numbers_lost += !lasted && commit->nosync;
}

/* Checks the numbers that have been committed since the last time, but for the last, which may be
 * the first of several that are skipped. */
static void watch_numbers(struct node *node)
{
    const struct repl *repl = node->replica.repl;
    const struct ledger *ledger = &node->trial->ledger;
    const uint64_t first = max_u64(node->checked_index + 1, repl->log->entries.first);
    const uint64_t end = repl->log->committed.index;
    for (const struct reign *reign = ledger->reigns;
         first < end && reign < ledger->reigns + ledger->count; reign++) {
        for (size_t i = reign->count; i-- > 0 && reign->commits[i].index >= first;) {
            if (reign->commits[i].index < end)
                watch_number(node, reign, &reign->commits[i]);
        }
    }
    node->checked_index = excess_u64(end, 1);
}

/* A joiner's root is its own until it is fetched. */
static void watch_format(const struct node *node)
{
    const struct engine *engine = &node->fs.engine;
    struct keymap_node *at =
        engine_format(engine) == 1 ? keymap_first(&engine->store.items.map) : NULL;
    for (; at; at = keymap_next(at)) {
        REQUIRE(key_kind(at->key) != KEY_INODE || key_object(at->key) <= INODE_ROOT ||
                    item_of(at)->size == INODE_BYTES,
                "%s has format 1, and holds an inode of format 2", node->address);
    }
}

void watch_node(struct node *node)
{
    watch_format(node);
    struct trial *trial = node->trial;
    const struct repl *repl = node->replica.repl;
    const struct volume *volume = &node->fs.engine.volume;
    REQUIRE(!volume->failure && !member_is_dead(repl), "%s has failed: %s", node->address,
            volume->failure_reason.text);
    repl_check(repl);
    engine_check(&node->fs.engine, node->turns % ITEMS_CHECK_TURNS == 0);
    if (role_leads(repl) && node->reigning != repl->hard_state->term) {
        node->reigning = repl->hard_state->term;
        /* An only voter makes its first entries in the step that elects it. */
        const struct point base =
            node_point(node).term < node->reigning ? node_point(node) : node->stood;
        LOG(node, "leads term %" PRIu64 " from %" PRIu64, node->reigning, base.index);
        ledger_crown(&trial->ledger, node->reigning, node->id, base);
        trial->seen->reigns++;
    }
    node->stood = node_point(node);
    if (node->corpse)
        return;

    const bool complete = member_is_complete(repl);
    if (complete != node->was_complete)
        LOG(node, "is %s at %" PRIu64, complete ? "complete" : "partial", node_point(node).index);
    trial->seen->fetches += node->was_complete && !complete;
    /* The moment at which it gives up entries is one that a timer would hardly ever hit. */
    if (node->was_complete && !complete && (trial->shape->faults & FAULT_CRASH) &&
        trial_chance(trial, 4))
        node->fuse = 1 + trial_below(trial, 40);
    node->was_complete = complete;

    REQUIRE(complete || !role_in_raft(repl), "%s is partial and takes part in Raft", node->address);
    REQUIRE(repl->hard_state->term >= node->promised.term, "%s has forgotten a term",
            node->address);
    REQUIRE(repl->hard_state->term > node->promised.term ||
                max_u64(node_point(node).index, repl->hard_state->floor) >= node->promised.index,
            "%s said that it held commit %" PRIu64 ", and has lost it", node->address,
            node->promised.index);
    ledger_mark_committed(&trial->ledger, point_of(&repl->log->committed), "taken for committed");
    watch_checkpoint(node);
    watch_numbers(node);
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
    REQUIRE(node->replica.repl->log->applied.gap_count == 0,
            "%s is partial, and votes or acknowledges", node->address);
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
    ledger_mark_committed(&trial->ledger, caller->awaited, "acknowledged");
    trial->seen->acknowledged++;
    if (!role_leads(repl) || repl->hard_state->term != caller->awaited.term)
        return;
    const struct reign *reign = ledger_reign(&trial->ledger, caller->awaited.term);
    uint32_t holders = 1;
    for (uint32_t i = 0; i < NODES_MAX; i++)
        holders += reign->held[i] >= caller->awaited.index;
    REQUIRE(holders > min_u64(caller->voters, config_voters(role_members(repl))) / 2,
            "%s acknowledges commit %" PRIu64 ", which no majority holds", node->address,
            caller->awaited.index);
}

/* The member stood at `awaited` when it committed. That must be no older than what any member had
 * acknowledged before the transaction began. */
void watch_confirmation(const struct caller *caller)
{
    struct trial *trial = caller->node->trial;
    REQUIRE(ledger_leads_to(&trial->ledger, caller->known, caller->awaited),
            "%s acknowledges a transaction that missed commit %" PRIu64, caller->node->address,
            caller->known.index);
    trial->seen->confirmed++;
}
