/* Receiving. Drops what is not for this member, and gives each message to the part that reads it.
 */
#ifndef REPL_TRANSPORT_INBOX_H
#define REPL_TRANSPORT_INBOX_H

#include <stddef.h>
#include <stdint.h>

struct repl;
struct inbox;

struct inbox *inbox_new(void);
uint64_t inbox_received_bytes(const struct repl *repl);

/* ---- What a struct net_listener hears ---- */

void repl_receive(struct repl *repl, const uint8_t *bytes, size_t size);
void repl_lost(struct repl *repl, const char *address);

#endif
