/* Replication: one primary, and replicas that apply its commits. libraft decides who is which.
 *
 * 1. A commit is a Raft entry, and the redo log is the Raft log. Every member applies an entry as
 *    it arrives, just as the primary does before a majority has it.
 * 2. An entry is committed once a majority holds it durably. Only then is it acknowledged, and
 *    only then may a checkpoint that holds it end.
 * 3. So an uncommitted entry can always be rolled back, from what is on the member's own device.
 * 4. A member that the log cannot bring up to date fetches the segments that have changed. Until it
 *    is complete it stays out of Raft: it neither votes nor acknowledges.
 * 5. Only repl_open and repl_close block.
 *
 * An entry's index is the commit number that programs see. It differs from the store's own `seq`,
 * which also counts the commits that install fetched segments.
 *
 * The headers included here have the rest of the interface: the functions whose names start with
 * repl_. Their other functions are for repl/ itself.
 */
#ifndef REPL_REPL_H
#define REPL_REPL_H

#include "ckpt/ckpt.h"
#include "repl/consensus/busy.h"
#include "repl/consensus/hard_state.h"
#include "repl/host.h"
#include "repl/life.h"
#include "repl/log/apply.h"
#include "repl/log/numbers.h"
#include "repl/membership/enrol.h"
#include "repl/membership/formats.h"
#include "repl/membership/membership.h"
#include "repl/status.h"
#include "repl/transport/inbox.h"

struct repl;

/* Reads the recent log. Blocks. `settings` stay the caller's, and `seed` is random. */
int repl_open(struct ckpt *ckpt, const struct settings *settings,
              const struct hard_state *hard_state, struct net *net, const struct repl_host *host,
              uint64_t seed, struct repl **out, struct error *error);
/* Waits for the device. */
void repl_close(struct repl *repl);

/* Does what is due. Returns when to call it again at the latest. */
uint64_t repl_step(struct repl *repl);

/* Asserts all the member's invariants, between steps. Linear in the uncommitted entries. */
void repl_check(const struct repl *repl);

#endif
