/* Sending, and the hard state in memory. No message leaves before the hard state that it follows
 * from is durable. */
#ifndef REPL_TRANSPORT_OUTBOX_H
#define REPL_TRANSPORT_OUTBOX_H

#include "repl/consensus/hard_state.h"
#include "repl/transport/message.h"

struct repl;
struct outbox;

struct outbox *outbox_new(struct net *net, const struct hard_state *hard_state);
void outbox_delete(struct outbox *outbox);

/* Valid as long as the outbox. */
const struct hard_state *outbox_hard_state(const struct outbox *outbox);
/* For the caller to change at once. Messages are held until the change is durable. */
struct hard_state *outbox_change_hard_state(struct repl *repl);

void outbox_send(struct repl *repl, const char *address, uint64_t to, enum message_type type,
                 const struct buffer *body);
void outbox_send_bytes(struct repl *repl, const char *address, uint64_t to, enum message_type type,
                       const uint8_t *body, size_t size);
/* To every other member. */
void outbox_send_all(struct repl *repl, enum message_type type, const uint8_t *body, size_t size);

/* Returns 0 once the hard state is durable and no message is held. */
int outbox_await_sent(struct repl *repl);
/* Starts what is not held on its way now, not at the next step. */
void outbox_flush(struct repl *repl);
void outbox_step(struct repl *repl);

/* The bytes that the network has yet to send to an address. */
size_t outbox_backlog(const struct repl *repl, const char *address);
uint64_t outbox_sent_bytes(const struct repl *repl);

#endif
