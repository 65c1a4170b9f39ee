/* What libraft takes for granted about the messages that it is given. Each rule here stands for an
 * assertion that it would fail, memory that it would read unset, or a state that it would never
 * leave, on a network that delays and reorders. */
#ifndef REPL_CONSENSUS_SCREEN_H
#define REPL_CONSENSUS_SCREEN_H

#include <raft.h>
#include <stdbool.h>

struct repl;

/* Makes a message fit for libraft. False if libraft must not be given it. */
bool screen_message(struct repl *repl, struct raft_message *message);

#endif
