/* Driving libraft through raft_step, which does no I/O of its own.
 *
 * Whenever entries must go, libraft is closed and later started afresh from what is left, just as
 * after a crash. So there is one way into Raft, and it is the one that the tests crash through.
 */
#ifndef REPL_CONSENSUS_CONSENSUS_H
#define REPL_CONSENSUS_CONSENSUS_H

#include "repl/transport/message.h"

#define MEMBER_ANY UINT64_MAX

struct repl;
struct consensus;

/* `seed` is random. */
struct consensus *consensus_new(uint64_t seed);
/* For a complete member, all of whose entries are applied and durable. */
void consensus_start(struct repl *repl);
void consensus_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in);
/* Returns when it is next due. */
uint64_t consensus_step(struct repl *repl);

/* Whether a primary may append entries: it has made its first ones, and is not giving its role
 * away. WAIT_CLUSTER comes when that changes. */
bool consensus_takes_entries(const struct repl *repl);
/* Gives Raft the entries that the primary has made since the last time. */
void consensus_submit(struct repl *repl);
/* Asks a member to stand for election at once. MEMBER_ANY is any voter that has every entry. */
void consensus_transfer(struct repl *repl, uint64_t id);
/* The log's `committed` has just passed a configuration. */
void consensus_config_committed(struct repl *repl);
/* Lets old committed entries go, if they take too much memory. */
void consensus_compact(struct repl *repl);
void consensus_check(const struct repl *repl);

#endif
