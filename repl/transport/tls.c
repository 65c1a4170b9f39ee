#include "repl/transport/tls.h"

#include "base/monotonic.h"
#include "repl/transport/tls_accept.h"
#include "repl/transport/tls_dial.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/timerfd.h>
#include <unistd.h>

enum {
    EVENTS_PER_POLL = 16
};

static int open_events(struct tls *tls)
{
    tls->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    if (tls->epoll_fd < 0)
        return -errno;
    const int fd = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
    return fd < 0 ? -errno : tls_watch_start(tls, &tls->timer, fd, EPOLLIN);
}

int tls_open(const struct tls_options *options, struct tls **out, struct error *error)
{
    struct tls *tls = malloc(sizeof(*tls));
    if (!tls)
        return error_system(error, -ENOMEM, "cannot start the network");
    *tls = (struct tls){.listener = options->listener,
                        .report = options->report,
                        .report_context = options->report_context,
                        .message_bytes_max = options->message_bytes_max,
                        .timer.fd = -1,
                        .timer_ns = TLS_NEVER,
                        .door.fd = -1};
    TAILQ_INIT(&tls->strangers.queue);
    TAILQ_INIT(&tls->members.queue);
    tls_dial_open(tls);

    int result = open_events(tls);
    if (result < 0)
        result = error_system(error, result, "cannot start the network");
    if (result == 0)
        result = tls_keyring_open(&tls->keyring, options->key, error);
    if (result == 0)
        result = tls_accept_open(tls, options->address, error);
    if (result < 0) {
        tls_close(tls);
        return result;
    }
    *out = tls;
    return 0;
}

void tls_close(struct tls *tls)
{
    if (!tls)
        return;
    tls_accept_close(tls);
    tls_dial_close(tls);
    tls_watch_stop(tls, &tls->timer);
    if (tls->epoll_fd >= 0)
        close(tls->epoll_fd);
    tls_keyring_close(&tls->keyring);
    free(tls);
}

struct net *tls_net(struct tls *tls)
{
    return &tls->net;
}

int tls_event_fd(const struct tls *tls)
{
    return tls->epoll_fd;
}

static void expire(struct tls *tls)
{
    uint64_t expirations;
    if (read(tls->timer.fd, &expirations, sizeof(expirations)) < 0)
        return;
    tls->timer_ns = TLS_NEVER;
    const uint64_t now_ns = monotonic_ns();
    tls_accept_expire(tls, now_ns);
    tls_dial_expire(tls, now_ns);
}

void tls_poll(struct tls *tls)
{
    struct epoll_event events[EVENTS_PER_POLL];
    const int count = epoll_wait(tls->epoll_fd, events, EVENTS_PER_POLL, 0);
    bool knocked = false, due = false;
    for (int i = 0; i < count; i++) {
        struct tls_watch *watch = events[i].data.ptr;
        if (watch == &tls->door)
            knocked = true;
        else if (watch == &tls->timer)
            due = true;
        else
            watch->ready(tls, watch, events[i].events);
    }
    if (knocked)
        tls_accept_callers(tls);
    if (due)
        expire(tls);
}
