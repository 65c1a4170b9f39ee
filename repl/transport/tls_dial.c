/* The sending half: a peer for each address, with its queue and at most one connection.
 *
 *   IDLE -> RESOLVING -> CONNECTING -> GREETING -> OPEN
 *
 * A message starts an idle peer on its way. A failure drops the queue and leads to RESTING, from
 * where the peer starts again if more has been queued meanwhile, and is otherwise idle.
 */
#include "repl/transport/tls_dial.h"

#include "base/monotonic.h"
#include "repl/transport/address.h"
#include "repl/transport/tls_frame.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/epoll.h>

#define CONNECT_TIMEOUT_NS NS_PER_S
#define REST_MIN_NS (5 * NS_PER_MS)
#define REST_MAX_NS (100 * NS_PER_MS)
#define PULSE_NS (250 * NS_PER_MS)
#define BUSY_TIMEOUT_MS 60000
#define LOOKUP_LIFE_NS (5 * NS_PER_S)
#define IDLE_LIFE_NS (120 * NS_PER_S)

/* A queue shorter than this takes one more message, whatever its size. */
#define QUEUE_BYTES_DIALING (4 * MIB)
#define QUEUE_BYTES_OPEN (256 * MIB)

enum peer_state {
    PEER_IDLE,
    PEER_RESOLVING,
    PEER_CONNECTING,
    PEER_GREETING,
    PEER_OPEN,
    PEER_RESTING
};

struct tls_peer {
    TAILQ_ENTRY(tls_peer) entry;
    char address[NET_ADDRESS_BYTES];
    enum peer_state state;
    uint64_t deadline_ns; /* of the state */
    uint64_t rest_ns;     /* the length of the last rest */
    struct endpoints endpoints;
    uint64_t endpoints_expire_ns;
    uint32_t endpoints_tried;
    struct tls_watch watch; /* the lookup, then the socket */
    struct tls_link link;
    struct tls_outbox outbox;
    struct tls_mute mute;
};

static void become(struct tls *tls, struct tls_peer *peer, enum peer_state state, uint64_t for_ns)
{
    peer->state = state;
    peer->deadline_ns = for_ns == TLS_NEVER ? TLS_NEVER : monotonic_ns() + for_ns;
    tls_wake_by(tls, peer->deadline_ns);
}

static void disconnect(struct tls *tls, struct tls_peer *peer)
{
    tls_watch_stop(tls, &peer->watch);
    tls_link_close(&peer->link);
    tls_outbox_clear(&peer->outbox);
}

/* Calls back if the peer was open, so only tls_poll may let an open peer fail. */
static void fail(struct tls *tls, struct tls_peer *peer, int code, const struct error *error)
{
    const bool was_open = peer->state == PEER_OPEN;
    disconnect(tls, peer);
    peer->rest_ns = was_open ? REST_MIN_NS : min_u64(2 * peer->rest_ns, REST_MAX_NS);
    become(tls, peer, PEER_RESTING, peer->rest_ns);
    tls_complain(tls, &peer->mute, code, was_open ? "lost" : "cannot reach", peer->address, error);
    if (was_open)
        tls->listener.lost(tls->listener.context, peer->address);
}

static int connect_to(struct tls *tls, struct tls_peer *peer, const struct endpoint *endpoint)
{
    const int fd = tls_socket(endpoint->any.sa_family);
    const int result = fd < 0 ? fd : tls_watch_start(tls, &peer->watch, fd, EPOLLOUT);
    if (result < 0)
        return result;
    return connect(fd, &endpoint->any, endpoint->size) < 0 && errno != EINPROGRESS ? -errno : 0;
}

/* Goes on to the next endpoint. `result` is what became of the one before. */
static int connect_next(struct tls *tls, struct tls_peer *peer, int result, struct error *error)
{
    while (peer->endpoints_tried < peer->endpoints.count) {
        tls_watch_stop(tls, &peer->watch);
        result = connect_to(tls, peer, &peer->endpoints.items[peer->endpoints_tried++]);
        if (result == 0) {
            become(tls, peer, PEER_CONNECTING, CONNECT_TIMEOUT_NS);
            return 0;
        }
    }
    return error_system(error, result, "the connection failed");
}

static int start(struct tls *tls, struct tls_peer *peer, struct error *error)
{
    peer->endpoints_tried = 0;
    if (monotonic_ns() < peer->endpoints_expire_ns ||
        address_resolve_numeric(peer->address, &peer->endpoints))
        return connect_next(tls, peer, -EHOSTUNREACH, error);
    const int fd = address_lookup_start(peer->address, error);
    if (fd < 0)
        return fd;
    const int result = tls_watch_start(tls, &peer->watch, fd, EPOLLIN);
    if (result < 0)
        return error_system(error, result, "cannot wait for its name's lookup");
    /* The resolver has its own timeouts. Giving up sooner would only pile up threads. */
    become(tls, peer, PEER_RESOLVING, TLS_NEVER);
    return 0;
}

static int resolved(struct tls *tls, struct tls_peer *peer, struct error *error)
{
    struct endpoints found;
    const int result = address_lookup_result(peer->watch.fd, &found, error);
    /* While the name service is down, the last answer is the best there is. */
    if (result == 0)
        peer->endpoints = found;
    else if (peer->endpoints.count == 0)
        return result;
    peer->endpoints_expire_ns = monotonic_ns() + LOOKUP_LIFE_NS;
    return connect_next(tls, peer, -EHOSTUNREACH, error);
}

static size_t unsent(const struct tls_peer *peer)
{
    return tls_outbox_size(&peer->outbox) + tls_link_unsent(&peer->link);
}

static int transmit(struct tls *tls, struct tls_peer *peer, struct error *error)
{
    struct tls_outbox *outbox = &peer->outbox;
    for (uint32_t i = 0; i < TLS_TURN_BUFFERS && unsent(peer) > 0; i++) {
        if (tls_outbox_size(outbox) > 0) {
            const ssize_t size = tls_link_write(&peer->link, tls_outbox_front(outbox),
                                                tls_outbox_size(outbox), error);
            if (size < 0)
                return (int)size;
            tls_outbox_take(outbox, (size_t)size);
        }
        const int result = tls_link_push(&peer->link, error);
        if (result < 0)
            return result;
        if (tls_link_unsent(&peer->link) > 0)
            break;
    }
    tls_watch_change(tls, &peer->watch, unsent(peer) > 0 ? EPOLLIN | EPOLLOUT : EPOLLIN);
    return 0;
}

static int greet(struct tls *tls, struct tls_peer *peer, struct error *error)
{
    int result = tls_link_pull(&peer->link, error);
    if (result >= 0)
        result = tls_link_handshake(&peer->link, error);
    if (result == -EWOULDBLOCK) {
        tls_watch_change(tls, &peer->watch,
                         tls_link_unsent(&peer->link) > 0 ? EPOLLIN | EPOLLOUT : EPOLLIN);
        return 0;
    }
    if (result < 0)
        return result;
    (void)setsockopt(peer->watch.fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &(int){BUSY_TIMEOUT_MS},
                     sizeof(int));
    become(tls, peer, PEER_OPEN, PULSE_NS);
    return transmit(tls, peer, error);
}

static int connected(struct tls *tls, struct tls_peer *peer, struct error *error)
{
    int cause = 0;
    socklen_t size = sizeof(cause);
    if (getsockopt(peer->watch.fd, SOL_SOCKET, SO_ERROR, &cause, &size) < 0)
        cause = errno;
    if (cause != 0)
        return connect_next(tls, peer, -cause, error);
    const int result = tls_link_open(&peer->link, &tls->keyring, peer->watch.fd, TLS_DIALER, error);
    if (result < 0)
        return result;
    become(tls, peer, PEER_GREETING, TLS_HANDSHAKE_TIMEOUT_NS);
    return greet(tls, peer, error);
}

/* An acceptor says nothing after the handshake, so whatever there is to read ends
 * the connection. */
static int hear(struct tls_peer *peer, struct error *error)
{
    const int result = tls_link_pull(&peer->link, error);
    return result < 0 ? result : error_set(error, -EPROTO, "it spoke out of turn");
}

static void advance(struct tls *tls, struct tls_watch *watch, uint32_t events)
{
    struct tls_peer *peer = CONTAINER_OF(watch, struct tls_peer, watch);
    struct error error;
    int result;
    if (peer->state == PEER_RESOLVING)
        result = resolved(tls, peer, &error);
    else if (peer->state == PEER_CONNECTING)
        result = connected(tls, peer, &error);
    else if (peer->state == PEER_GREETING)
        result = greet(tls, peer, &error);
    else
        result = events == EPOLLOUT ? transmit(tls, peer, &error) : hear(peer, &error);
    if (result < 0)
        fail(tls, peer, result, &error);
}

static struct tls_peer *find(const struct tls *tls, const char *address)
{
    struct tls_peer *peer;
    TAILQ_FOREACH(peer, &tls->peers, entry)
        if (strcmp(peer->address, address) == 0)
            break;
    return peer;
}

static struct tls_peer *find_or_add(struct tls *tls, const char *address)
{
    struct tls_peer *peer = find(tls, address);
    if (peer || strlen(address) >= NET_ADDRESS_BYTES || !(peer = malloc(sizeof(*peer))))
        return peer;
    *peer = (struct tls_peer){.rest_ns = REST_MIN_NS, .watch = {.fd = -1, .ready = advance}};
    memcpy(peer->address, address, strlen(address));
    TAILQ_INSERT_TAIL(&tls->peers, peer, entry);
    become(tls, peer, PEER_IDLE, IDLE_LIFE_NS);
    return peer;
}

static void forget(struct tls *tls, struct tls_peer *peer)
{
    disconnect(tls, peer);
    TAILQ_REMOVE(&tls->peers, peer, entry);
    free(peer);
}

static void net_send(struct net *net, const char *address, const uint8_t *bytes, size_t size)
{
    struct tls *tls = CONTAINER_OF(net, struct tls, net);
    struct tls_peer *peer = find_or_add(tls, address);
    if (!peer ||
        unsent(peer) >= (peer->state == PEER_OPEN ? QUEUE_BYTES_OPEN : QUEUE_BYTES_DIALING))
        return;
    struct error error;
    int result =
        size > tls->message_bytes_max ? -EMSGSIZE : tls_outbox_add(&peer->outbox, bytes, size);
    if (result < 0) {
        (void)error_system(&error, result, "cannot queue %zu bytes", size);
        tls_complain(tls, &peer->mute, result, "dropped a message to", address, &error);
    } else if (peer->state == PEER_IDLE && (result = start(tls, peer, &error)) < 0) {
        fail(tls, peer, result, &error);
    }
}

static void net_flush(struct net *net)
{
    struct tls *tls = CONTAINER_OF(net, struct tls, net);
    struct tls_peer *peer;
    TAILQ_FOREACH(peer, &tls->peers, entry) {
        struct error ignored;
        /* Shutting the socket down leaves the failure for tls_poll to find. */
        if (peer->state == PEER_OPEN && transmit(tls, peer, &ignored) < 0)
            (void)shutdown(peer->watch.fd, SHUT_RDWR);
    }
}

static size_t net_backlog(struct net *net, const char *address)
{
    const struct tls_peer *peer = find(CONTAINER_OF(net, struct tls, net), address);
    return peer ? unsent(peer) : 0;
}

/* TCP's own timeout also ends a connection whose reader is only busy, and with it a large message.
 * So that one is long, and this tells silence by retries that the other kernel has not answered. */
static int take_pulse(struct tls *tls, struct tls_peer *peer, struct error *error)
{
    struct tcp_info info = {0};
    (void)getsockopt(peer->watch.fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof(info)});
    if (info.tcpi_last_ack_recv >= TLS_SILENCE_MS && info.tcpi_retransmits + info.tcpi_probes >= 2)
        return error_set(error, -ETIMEDOUT, "its machine has stopped answering");
    become(tls, peer, PEER_OPEN, PULSE_NS);
    return 0;
}

static void time_out(struct tls *tls, struct tls_peer *peer)
{
    struct error error;
    int result = 0;
    if (peer->state == PEER_IDLE)
        forget(tls, peer);
    else if (peer->state == PEER_CONNECTING)
        result = connect_next(tls, peer, -ETIMEDOUT, &error);
    else if (peer->state == PEER_GREETING)
        result = error_set(&error, -ETIMEDOUT, "it took the connection and does not answer");
    else if (peer->state == PEER_OPEN)
        result = take_pulse(tls, peer, &error);
    else if (unsent(peer) > 0)
        result = start(tls, peer, &error);
    else
        become(tls, peer, PEER_IDLE, IDLE_LIFE_NS);
    if (result < 0)
        fail(tls, peer, result, &error);
}

void tls_dial_expire(struct tls *tls, uint64_t now_ns)
{
    struct tls_peer *peer;
    struct tls_peer *next;
    TAILQ_FOREACH_SAFE(peer, &tls->peers, entry, next) {
        if (peer->deadline_ns <= now_ns)
            time_out(tls, peer);
        else
            tls_wake_by(tls, peer->deadline_ns);
    }
}

void tls_dial_open(struct tls *tls)
{
    tls->net = (struct net){.send = net_send, .flush = net_flush, .backlog = net_backlog};
    TAILQ_INIT(&tls->peers);
}

void tls_dial_close(struct tls *tls)
{
    struct tls_peer *peer;
    struct tls_peer *next;
    TAILQ_FOREACH_SAFE(peer, &tls->peers, entry, next)
        forget(tls, peer);
}
