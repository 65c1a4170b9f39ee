/* Raft's clock. Its safety does not depend on time, so the clock is bent to avoid needless
 * elections and to hurry needed ones:
 *
 * - Time in which this member did not run is not counted: it could not have heard anyone.
 * - It runs slow while the cluster is busy with a very large commit.
 * - It runs fast from when the primary's connection closes until there is a primary again.
 */
#ifndef REPL_CONSENSUS_CLOCK_H
#define REPL_CONSENSUS_CLOCK_H

#include "base/settings.h"
#include "dev/volume.h"

struct raft_clock;

/* It follows the volume's time. */
struct raft_clock *clock_new(const struct volume *volume, const struct settings *settings);
/* Raft's time, in ms; and the volume's time at which that will have reached `ms`. */
uint64_t clock_now(struct raft_clock *clock);
uint64_t clock_deadline(const struct raft_clock *clock, uint64_t ms);
/* Has less than one election timeout pass in the next `ms`. */
void clock_slow(struct raft_clock *clock, uint64_t ms);
/* The primary's connection has closed. */
void clock_hurry(struct raft_clock *clock);
/* Makes it run at the volume's rate again. */
void clock_steady(struct raft_clock *clock);
/* A primary has spoken; and whether one has within an election timeout. */
void clock_hear_leader(struct raft_clock *clock);
bool clock_has_leader(const struct raft_clock *clock);

#endif
