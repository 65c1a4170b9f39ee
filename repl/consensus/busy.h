/* Very large commits. One keeps every member, and every connection, busy for longer than an
 * election takes, so the primary has them all slow their clocks until it has been committed, and
 * for a while after. A primary that dies meanwhile is replaced some seconds after its connections
 * close, or else at the bound. */
#ifndef REPL_CONSENSUS_BUSY_H
#define REPL_CONSENSUS_BUSY_H

#include "base/codec.h"

struct repl;
struct busy;

struct busy *busy_new(void);
/* How long an entry of this size should take to reach a member. */
uint64_t busy_ms_for(uint64_t bytes);
/* On the primary, now and then. */
void busy_repeat(struct repl *repl);
void busy_receive(struct repl *repl, struct decoder *in);

/* Warns the others that a commit of this size will keep everyone busy for a while. */
void repl_expect(struct repl *repl, uint64_t bytes);

#endif
