/* How members reach one another: messages to addresses, with no promise of delivery. The daemon
 * has TLS behind this, and the simulator a network of its own.
 *
 * Replication stays correct if messages are lost, delayed, reordered or repeated. It is quick if
 * they are not.
 */
#ifndef REPL_TRANSPORT_NET_H
#define REPL_TRANSPORT_NET_H

#include <stddef.h>
#include <stdint.h>

enum {
    NET_ADDRESS_BYTES = 100, /* "HOST:PORT" with its NUL */
    NET_KEY_BYTES = 32
};

struct net {
    /* Queues a copy of the message, and never calls back. */
    void (*send)(struct net *net, const char *address, const uint8_t *bytes, size_t size);
    /* Starts sending what is queued, without waiting, and never calls back. */
    void (*flush)(struct net *net);
    /* The bytes queued for an address and not yet sent. */
    size_t (*backlog)(struct net *net, const char *address);
};

/* What a network calls, when its driver polls it. Either may send. */
struct net_listener {
    /* A whole message from someone who has proved that they hold the key. */
    void (*receive)(void *context, const uint8_t *bytes, size_t size);
    /* A connection to this address that had been working was closed or reset. */
    void (*lost)(void *context, const char *address);
    void *context;
};

#endif
