/* What the primary tells the others now and then: each member's lag, and which segments it has used
 * lately. They restore those, so that whichever takes over is warm. */
#ifndef REPL_MEMBERSHIP_GOSSIP_H
#define REPL_MEMBERSHIP_GOSSIP_H

#include "base/codec.h"

struct repl;
struct gossip;

struct gossip *gossip_new(void);
void gossip_send(struct repl *repl);
void gossip_receive(struct repl *repl, struct decoder *in);
/* The entries that a member is behind the primary, as last heard, or UINT64_MAX. */
uint64_t gossip_lag_of(const struct repl *repl, uint64_t id);

#endif
