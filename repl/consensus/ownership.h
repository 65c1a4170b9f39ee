/* Who frees what passes through raft_step. That changed after libraft 0.22.1, with no new version
 * number or soname, so the library that is loaded is asked.
 *
 *                                         0.22.1               later
 *   a configuration in an event           libraft's            copied; still the caller's
 *   the array of an update's entries      part of the event's  a copy, for the caller to free
 *   an event's entries, after an error    freed                still the caller's
 */
#ifndef REPL_CONSENSUS_OWNERSHIP_H
#define REPL_CONSENSUS_OWNERSHIP_H

#include <raft.h>
#include <stdbool.h>

/* Finds whether libraft copies what it is given. */
int ownership_probe(bool *copies);
/* Frees what is the caller's of an event and its update, after raft_step has returned `result`. */
void ownership_release(bool copies, struct raft_event *event, struct raft_update *update,
                       int result);

#endif
