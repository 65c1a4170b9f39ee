/* What this member is in Raft, and what it knows there of the others.
 *
 * This owns libraft's state. consensus.c, which steps it, is the only other file to have it.
 */
#ifndef REPL_CONSENSUS_ROLE_H
#define REPL_CONSENSUS_ROLE_H

#include <raft.h>
#include <stdbool.h>
#include <stdint.h>

struct repl;
struct role;

struct role *role_new(uint64_t now_ns);

/* Returns libraft, ready to be started and valid until the member leaves. NULL if memory ran out.
 */
struct raft *role_enter_raft(struct repl *repl);
/* Does nothing if the member is outside. */
void role_leave_raft(struct repl *repl);
/* At the end of each of the member's steps. */
void role_step(struct repl *repl);

bool role_in_raft(const struct repl *repl);
bool role_leads(const struct repl *repl);
bool role_is_candidate(const struct repl *repl);
/* Whether it has heard from a primary lately. */
bool role_follows(const struct repl *repl);
/* The member that it takes for the primary, or NULL. */
const struct raft_server *role_leader(const struct repl *repl);
/* How long it is since a step at which it knew of one. */
uint64_t role_leaderless_ns(const struct repl *repl);

/* ---- These are for a member that is in Raft ---- */

/* The latest configuration, committed or not. Valid until libraft is next stepped. */
const struct raft_configuration *role_members(const struct repl *repl);
bool role_members_are_committed(const struct repl *repl);
/* The last entry that a member is known to hold. 0 if none is, or this is not the primary. */
uint64_t role_match_index(const struct repl *repl, uint64_t id);
/* Whether it has asked another member to take over as the primary. */
bool role_is_transferring(const struct repl *repl);

#endif
