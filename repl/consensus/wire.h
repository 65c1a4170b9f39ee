/* libraft's messages, to and from bytes. */
#ifndef REPL_CONSENSUS_WIRE_H
#define REPL_CONSENSUS_WIRE_H

#include "repl/transport/message.h"

#include <raft.h>

struct repl;
struct wire;

struct wire *wire_new(void);

/* libraft leaves it to the sender to find an APPEND's entries. */
void wire_send(struct repl *repl, const struct raft_message *message);
/* This member has accepted an APPEND. */
void wire_record_ack(struct repl *repl, uint64_t id);
/* Whether it has done so lately, and so is neither down nor fetching. */
bool wire_has_recent_ack(struct repl *repl, uint64_t id);
/* What was on its way to this address will not arrive. */
void wire_lost(struct repl *repl, const char *address);

/* An APPEND's entries point into the input, and their array is the caller's to free. False if the
 * message is malformed, or memory ran out. */
bool wire_decode(const struct envelope *envelope, struct decoder *in, struct raft_message *message);

#endif
