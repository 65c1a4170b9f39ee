/* Holding back reads of what the store lacks, and making a gap of what is damaged.
 *
 * A damaged segment is fetched like any other gap, and a member with a gap is outside Raft. So a
 * primary first hands its role over, and a replica waits until its applied entries are committed.
 */
#ifndef REPL_CATCHUP_REPAIR_H
#define REPL_CATCHUP_REPAIR_H

#include <stdbool.h>
#include <stdint.h>

struct repl;
struct repair;

struct repair *repair_new(void);
/* Makes the other members the store's supplier. */
void repair_attach(struct repl *repl);
/* Whether a damaged segment waits to become a gap. */
bool repair_is_wanted(const struct repl *repl);
void repair_step(struct repl *repl);
/* How many it has repaired. */
uint64_t repair_segment_count(const struct repl *repl);

#endif
