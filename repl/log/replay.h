/* Reading the member's applied state, and its recent entries, back from the log.
 *
 * The entries beyond the last checkpoint are needed: some may not be committed. Older ones are read
 * too, within a bound, so that a member which is a little behind can catch up from this one even
 * just after every member has crashed.
 */
#ifndef REPL_LOG_REPLAY_H
#define REPL_LOG_REPLAY_H

#include "ckpt/ckpt.h"
#include "repl/log/log.h"

/* Fills in a new log. Blocks, and so is only for a mount. */
int replay_log(struct ckpt *ckpt, struct raft_log *log);
/* The memory that a member may give to committed entries. */
uint64_t replay_budget(const struct ckpt *ckpt);

#endif
