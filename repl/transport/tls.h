/* The daemon's network: TCP, with TLS 1.3 between holders of one key.
 *
 * 1. Only tls_open blocks. Everything else belongs to one thread, and waits for nothing.
 * 2. Nothing is parsed until the other side has proved that it holds the key.
 * 3. A connection carries messages one way: each member dials those that it sends to.
 * 4. A message is dropped if its connection fails, if it is over message_bytes_max, or if too much
 *    is already queued for its address.
 */
#ifndef REPL_TRANSPORT_TLS_H
#define REPL_TRANSPORT_TLS_H

#include "base/error.h"
#include "repl/transport/net.h"

struct tls_options {
    const char *address; /* to listen on */
    uint8_t key[NET_KEY_BYTES];
    size_t message_bytes_max;
    struct net_listener listener; /* called from tls_poll only */
    /* A line for the operator's log, without a newline. A trouble that goes on is reported once in
     * a while. Any call may report, so this must not use the network. May be NULL. */
    void (*report)(void *context, const char *text);
    void *report_context;
};

struct tls;

/* Keeps no pointer to the options. Blocks while it looks up its own address, if that is a name. */
int tls_open(const struct tls_options *options, struct tls **out, struct error *error);
/* Drops what is queued, and calls nothing back. Not for use within a callback. NULL is allowed. */
void tls_close(struct tls *tls);

struct net *tls_net(struct tls *tls);

/* Readable for as long as tls_poll has work, its timers included. */
int tls_event_fd(const struct tls *tls);
/* Does a bounded amount of that work. */
void tls_poll(struct tls *tls);

#endif
