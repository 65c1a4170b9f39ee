/* The receiving half: the listening socket, and the callers that come through it.
 *
 * Strangers cannot crowd out members. The kernel holds a connection back until its first bytes
 * arrive, so a member's greeting is checked as it is accepted, and room for a new stranger is made
 * at the cost of one that has shown no such greeting.
 */
#include "repl/transport/tls_accept.h"

#include "base/monotonic.h"
#include "repl/transport/address.h"
#include "repl/transport/tls_frame.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#define DOOR_PAUSE_NS (100 * NS_PER_MS)

enum {
    ACCEPTS_PER_POLL = 4
};

struct tls_caller {
    TAILQ_ENTRY(tls_caller) entry;
    struct tls_callers *among;
    struct tls_watch watch;
    struct tls_link link;
    struct tls_inbox inbox;
    uint64_t deadline_ns; /* of its handshake */
    char host[NET_ADDRESS_BYTES];
};

static void enter(struct tls_callers *callers, struct tls_caller *caller)
{
    TAILQ_INSERT_TAIL(&callers->queue, caller, entry);
    callers->count++;
    caller->among = callers;
}

static void leave(struct tls_caller *caller)
{
    TAILQ_REMOVE(&caller->among->queue, caller, entry);
    caller->among->count--;
}

static void hang_up(struct tls *tls, struct tls_caller *caller)
{
    leave(caller);
    tls_watch_stop(tls, &caller->watch);
    tls_link_close(&caller->link);
    tls_inbox_clear(&caller->inbox);
    free(caller);
}

/* Takes all that has been pulled: epoll cannot tell of bytes that have left the socket. */
static int digest(struct tls *tls, struct tls_caller *caller, struct error *error)
{
    if (caller->among == &tls->strangers) {
        const int result = tls_link_handshake(&caller->link, error);
        if (result < 0)
            return result == -EWOULDBLOCK ? 0 : result;
        leave(caller);
        enter(&tls->members, caller);
    }
    for (;;) {
        uint8_t bytes[TLS_RECORD_BYTES];
        const ssize_t size = tls_link_read(&caller->link, bytes, error);
        if (size <= 0)
            return (int)size;
        const int result = tls_inbox_feed(&caller->inbox, decoder_make(bytes, (size_t)size),
                                          tls->message_bytes_max, &tls->listener, error);
        if (result < 0)
            return result;
    }
}

static int take_turn(struct tls *tls, struct tls_caller *caller, struct error *error)
{
    int result = tls_link_push(&caller->link, error);
    int more = 1;
    for (uint32_t i = 0; result == 0 && more && i < TLS_TURN_BUFFERS; i++) {
        more = tls_link_pull(&caller->link, error);
        result = more < 0 ? more : digest(tls, caller, error);
    }
    return result;
}

static void serve(struct tls *tls, struct tls_watch *watch, uint32_t events)
{
    (void)events;
    struct tls_caller *caller = CONTAINER_OF(watch, struct tls_caller, watch);
    struct error error;
    const int result = take_turn(tls, caller, &error);
    if (result == 0) {
        tls_watch_change(tls, watch, tls_link_unsent(&caller->link) ? EPOLLIN | EPOLLOUT : EPOLLIN);
        return;
    }
    /* A caller that merely goes away is no news: if it is a member, the sending half tells. */
    if (result != -ECONNRESET && result != -EPIPE && result != -ETIMEDOUT)
        tls_complain(tls, &tls->callers_mute, result, "dropped a connection from", caller->host,
                     &error);
    hang_up(tls, caller);
}

static void welcome(struct tls *tls, int fd, const struct endpoint *from)
{
    struct tls_caller *caller = malloc(sizeof(*caller));
    if (!caller) {
        close(fd);
        return;
    }
    *caller = (struct tls_caller){.watch = {.fd = -1, .ready = serve},
                                  .deadline_ns = monotonic_ns() + TLS_HANDSHAKE_TIMEOUT_NS};
    (void)getnameinfo(&from->any, from->size, caller->host, sizeof(caller->host), NULL, 0,
                      NI_NUMERICHOST);
    enter(&tls->strangers, caller);
    struct error ignored;
    if (tls_watch_start(tls, &caller->watch, fd, EPOLLIN) < 0 ||
        tls_link_open(&caller->link, &tls->keyring, fd, TLS_ACCEPTOR, &ignored) < 0) {
        hang_up(tls, caller);
        return;
    }
    tls_wake_by(tls, caller->deadline_ns);
    serve(tls, &caller->watch, EPOLLIN);
}

static struct tls_caller *least_promising(const struct tls_callers *callers)
{
    struct tls_caller *caller;
    TAILQ_FOREACH(caller, &callers->queue, entry)
        if (!tls_link_greeted(&caller->link))
            return caller;
    return TAILQ_FIRST(&callers->queue);
}

static void thin_out(struct tls *tls, const struct tls_callers *callers, uint32_t limit)
{
    while (callers->count > limit)
        hang_up(tls, least_promising(callers));
}

/* Without a descriptor or memory to accept with, the socket would stay readable for ever. */
static void pause_door(struct tls *tls, int code)
{
    struct error error;
    (void)error_system(&error, code, "accept failed");
    tls_complain(tls, &tls->callers_mute, code, "cannot take", "a connection", &error);
    tls_watch_change(tls, &tls->door, 0);
    tls_wake_by(tls, monotonic_ns() + DOOR_PAUSE_NS);
}

void tls_accept_callers(struct tls *tls)
{
    for (uint32_t i = 0; i < ACCEPTS_PER_POLL; i++) {
        struct endpoint from = {.size = sizeof(from.largest)};
        const int fd = accept4(tls->door.fd, &from.any, &from.size, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd < 0) {
            if (errno != EAGAIN && errno != ECONNABORTED && errno != EINTR)
                pause_door(tls, -errno);
            return;
        }
        welcome(tls, fd, &from);
        thin_out(tls, &tls->strangers, TLS_STRANGERS_MAX);
        thin_out(tls, &tls->members, TLS_MEMBERS_MAX);
    }
}

void tls_accept_expire(struct tls *tls, uint64_t now_ns)
{
    tls_watch_change(tls, &tls->door, EPOLLIN);
    struct tls_caller *caller;
    struct tls_caller *next;
    TAILQ_FOREACH_SAFE(caller, &tls->strangers.queue, entry, next) {
        if (caller->deadline_ns <= now_ns)
            hang_up(tls, caller);
        else
            tls_wake_by(tls, caller->deadline_ns);
    }
}

static int listen_at(struct tls *tls, const struct endpoint *endpoint)
{
    const int fd = tls_socket(endpoint->any.sa_family);
    if (fd < 0)
        return fd;
    const int hold_s = 1;
    (void)setsockopt(fd, IPPROTO_TCP, TCP_DEFER_ACCEPT, &hold_s, sizeof(hold_s));
    if (bind(fd, &endpoint->any, endpoint->size) < 0 || listen(fd, SOMAXCONN) < 0) {
        const int result = -errno;
        close(fd);
        return result;
    }
    return tls_watch_start(tls, &tls->door, fd, EPOLLIN);
}

int tls_accept_open(struct tls *tls, const char *address, struct error *error)
{
    struct endpoints endpoints;
    int result = address_resolve(address, &endpoints, error);
    if (result < 0)
        return result;
    /* The others try a name's endpoints in this order too, so one that is in use is not skipped. */
    for (uint32_t i = 0; i < endpoints.count; i++) {
        result = listen_at(tls, &endpoints.items[i]);
        if (result != -EADDRNOTAVAIL && result != -EAFNOSUPPORT)
            break;
    }
    if (result == -EADDRINUSE)
        return error_set(error, result, "cannot listen on %s: another program does; stop it first",
                         address);
    if (result == -EADDRNOTAVAIL)
        return error_set(error, result,
                         "cannot listen on %s: this machine does not have that address", address);
    return result < 0 ? error_system(error, result, "cannot listen on %s", address) : 0;
}

void tls_accept_close(struct tls *tls)
{
    tls_watch_stop(tls, &tls->door);
    thin_out(tls, &tls->strangers, 0);
    thin_out(tls, &tls->members, 0);
}
