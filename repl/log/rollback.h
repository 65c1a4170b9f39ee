/* Dropping the end of the log: entries that conflict with a new primary's, or that a deposed one
 * made. Those that the store has applied are rolled back, as ckpt/rewind.h describes.
 *
 * 1. The member is outside Raft from the request until the end, and applies and serves nothing.
 * 2. The hard state that justifies dropping them is durable first, and queued messages are sent.
 * 3. The store and the log go back in the same turn, so no caller sees one without the other.
 */
#ifndef REPL_LOG_ROLLBACK_H
#define REPL_LOG_ROLLBACK_H

#include <stdbool.h>
#include <stdint.h>

struct repl;
struct rollback;

struct rollback *rollback_new(void);
void rollback_delete(struct rollback *rollback);

/* Leaves Raft, and keeps only the applied entries before `index`. */
void rollback_truncate(struct repl *repl, uint64_t index);
bool rollback_is_active(const struct repl *repl);
/* Whether the store has begun to change for it. */
bool rollback_is_rewinding(const struct repl *repl);
void rollback_step(struct repl *repl);
/* How many it has rolled back in all. */
uint64_t rollback_entry_count(const struct repl *repl);

#endif
