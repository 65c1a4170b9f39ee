/* What the network's loop (tls.c), its sending half (tls_dial.c) and its receiving half
 * (tls_accept.c) share.
 *
 * An event's handler frees nothing but its own connection. Accepting and the timer, which free
 * others, come after the handlers of a batch, so no event outlives its connection.
 */
#ifndef REPL_TRANSPORT_TLS_LOOP_H
#define REPL_TRANSPORT_TLS_LOOP_H

#include "base/queue.h"
#include "base/util.h"
#include "repl/transport/tls_link.h"

/* Long enough for a member whose thread is busy with its device. */
#define TLS_HANDSHAKE_TIMEOUT_NS (5 * NS_PER_S)
#define TLS_NEVER UINT64_MAX

enum {
    TLS_TURN_BUFFERS = 4, /* that one connection may fill or empty before the others have a turn */
    /* TCP doubles its wait at each retry. Giving up early and dialling again is what finds a healed
     * partition quickly. */
    TLS_SILENCE_MS = 2000,
    TLS_STRANGERS_MAX = 64,
    TLS_MEMBERS_MAX = 64 /* connections; one that died unnoticed counts for a few seconds */
};

struct tls;

/* A descriptor in the epoll set. */
struct tls_watch {
    int fd; /* -1: none */
    uint32_t events;
    void (*ready)(struct tls *tls, struct tls_watch *watch, uint32_t events);
};

/* Until when each kind of trouble stays out of the log, so that one cannot hide another. */
struct tls_mute {
    uint64_t key_ns;
    uint64_t size_ns;
    uint64_t other_ns;
};

/* Oldest first. */
struct tls_callers {
    TAILQ_HEAD(, tls_caller) queue;
    uint32_t count;
};

struct tls {
    struct net net;
    struct net_listener listener;
    void (*report)(void *context, const char *text);
    void *report_context;
    size_t message_bytes_max;
    struct tls_keyring keyring;

    int epoll_fd;
    struct tls_watch timer;
    uint64_t timer_ns;

    TAILQ_HEAD(, tls_peer) peers;

    struct tls_watch door;        /* the listening socket */
    struct tls_callers strangers; /* in their handshake */
    struct tls_callers members;
    struct tls_mute callers_mute;
};

/* Owns `fd` from here on, even if it fails. */
int tls_watch_start(struct tls *tls, struct tls_watch *watch, int fd, uint32_t events);
void tls_watch_change(struct tls *tls, struct tls_watch *watch, uint32_t events);
/* Closes the descriptor, if there is one. */
void tls_watch_stop(struct tls *tls, struct tls_watch *watch);

/* Has both halves' `expire` called at this time or before. Each then asks again for what it still
 * needs, so a deadline is never cancelled. */
void tls_wake_by(struct tls *tls, uint64_t deadline_ns);
/* A TCP socket with the options that every connection has. Accepted ones inherit them. */
int tls_socket(int family);
/* Reports "`what` `address`: the error's text", unless its kind is muted. */
void tls_complain(struct tls *tls, struct tls_mute *mute, int code, const char *what,
                  const char *address, const struct error *error);

#endif
