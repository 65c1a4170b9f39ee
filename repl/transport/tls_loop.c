#include "repl/transport/tls_loop.h"

#include "base/monotonic.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/timerfd.h>
#include <unistd.h>

#define MUTE_NS (60 * NS_PER_S)

int tls_watch_start(struct tls *tls, struct tls_watch *watch, int fd, uint32_t events)
{
    struct epoll_event event = {.events = events, .data.ptr = watch};
    if (epoll_ctl(tls->epoll_fd, EPOLL_CTL_ADD, fd, &event) < 0) {
        const int result = -errno;
        close(fd);
        return result;
    }
    watch->fd = fd;
    watch->events = events;
    return 0;
}

void tls_watch_change(struct tls *tls, struct tls_watch *watch, uint32_t events)
{
    if (watch->events == events)
        return;
    struct epoll_event event = {.events = events, .data.ptr = watch};
    if (epoll_ctl(tls->epoll_fd, EPOLL_CTL_MOD, watch->fd, &event) == 0)
        watch->events = events;
}

void tls_watch_stop(struct tls *tls, struct tls_watch *watch)
{
    if (watch->fd < 0)
        return;
    /* Closing alone would leave it in the set while a forked child has a copy. */
    (void)epoll_ctl(tls->epoll_fd, EPOLL_CTL_DEL, watch->fd, NULL);
    close(watch->fd);
    watch->fd = -1;
}

void tls_wake_by(struct tls *tls, uint64_t deadline_ns)
{
    if (deadline_ns >= tls->timer_ns)
        return;
    tls->timer_ns = deadline_ns;
    const struct itimerspec when = {.it_value.tv_sec = (time_t)(deadline_ns / NS_PER_S),
                                    .it_value.tv_nsec = (long)(deadline_ns % NS_PER_S)};
    (void)timerfd_settime(tls->timer.fd, TFD_TIMER_ABSTIME, &when, NULL);
}

int tls_socket(int family)
{
    static const struct {
        int level, name, value;
    } options[] = {
        {SOL_SOCKET, SO_REUSEADDR, 1},   {SOL_SOCKET, SO_KEEPALIVE, 1},
        {IPPROTO_TCP, TCP_NODELAY, 1},   {IPPROTO_TCP, TCP_KEEPIDLE, 1},
        {IPPROTO_TCP, TCP_KEEPINTVL, 1}, {IPPROTO_TCP, TCP_USER_TIMEOUT, TLS_SILENCE_MS},
    };
    const int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    /* Where a sandbox lacks one of these, the connection is slower and still correct. */
    for (size_t i = 0; i < ARRAY_COUNT(options); i++)
        (void)setsockopt(fd, options[i].level, options[i].name, &options[i].value, sizeof(int));
    return fd;
}

void tls_complain(struct tls *tls, struct tls_mute *mute, int code, const char *what,
                  const char *address, const struct error *error)
{
    uint64_t *until_ns = code == -EKEYREJECTED ? &mute->key_ns
                         : code == -EMSGSIZE   ? &mute->size_ns
                                               : &mute->other_ns;
    const uint64_t now_ns = monotonic_ns();
    if (!tls->report || now_ns < *until_ns)
        return;
    *until_ns = now_ns + MUTE_NS;
    char text[2 * sizeof(error->text)];
    (void)snprintf(text, sizeof(text), "%s %s: %s", what, address, error->text);
    tls->report(tls->report_context, text);
}
