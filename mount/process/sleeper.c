#include "mount/process/sleeper.h"

#include "base/monotonic.h"
#include "base/util.h"

#include <assert.h>
#include <errno.h>
#include <linux/time_types.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <unistd.h>

int sleeper_open(struct sleeper *sleeper, const int *fds, uint32_t count)
{
    assert(count <= SLEEPER_SOURCES_MAX);
    *sleeper = (struct sleeper){.epoll_fd = epoll_create1(EPOLL_CLOEXEC)};
    if (sleeper->epoll_fd < 0)
        return -errno;
    for (uint32_t i = 0; i < count; i++) {
        struct epoll_event event = {.events = EPOLLIN, .data.u32 = UINT32_C(1) << i};
        if (fds[i] >= 0 && epoll_ctl(sleeper->epoll_fd, EPOLL_CTL_ADD, fds[i], &event) < 0) {
            const int rc = -errno;
            sleeper_close(sleeper);
            return rc;
        }
    }
    return 0;
}

void sleeper_close(struct sleeper *sleeper)
{
    (void)close(sleeper->epoll_fd);
}

void sleeper_ignore(struct sleeper *sleeper, int fd)
{
    (void)epoll_ctl(sleeper->epoll_fd, EPOLL_CTL_DEL, fd, NULL);
}

/* epoll_wait counts in milliseconds, and the log's pauses are far shorter than one. */
static int wait_for(struct sleeper *sleeper, uint64_t ns, struct epoll_event *events)
{
#ifdef SYS_epoll_pwait2 /* by number: glibc has the function only since 2.35 */
    if (!sleeper->lacks_pwait2) {
        const struct __kernel_timespec limit = {(int64_t)(ns / NS_PER_S), (int64_t)(ns % NS_PER_S)};
        const int count = (int)syscall(SYS_epoll_pwait2, sleeper->epoll_fd, events,
                                       SLEEPER_SOURCES_MAX, &limit, NULL, (size_t)0);
        if (count >= 0 || errno == EINTR)
            return count;
        sleeper->lacks_pwait2 = true;
    }
#endif
    const struct timespec timeout = {(time_t)(ns / NS_PER_S), (int32_t)(ns % NS_PER_S)};
    (void)ppoll(&(struct pollfd){.fd = sleeper->epoll_fd, .events = POLLIN}, 1, &timeout, NULL);
    return epoll_wait(sleeper->epoll_fd, events, SLEEPER_SOURCES_MAX, 0);
}

uint32_t sleeper_wait(struct sleeper *sleeper, uint64_t deadline_ns)
{
    struct epoll_event events[SLEEPER_SOURCES_MAX] = {{0}};
    const int count = deadline_ns == UINT64_MAX
                          ? epoll_wait(sleeper->epoll_fd, events, SLEEPER_SOURCES_MAX, -1)
                          : wait_for(sleeper, excess_u64(deadline_ns, monotonic_ns()), events);
    uint32_t readable = 0;
    for (int i = 0; i < count; i++)
        readable |= events[i].data.u32;
    return readable;
}
