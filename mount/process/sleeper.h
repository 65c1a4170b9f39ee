/* Sleeping until one of a few descriptors is readable, or until a deadline.
 *
 * It is epoll and not poll, because an io_uring completion interrupts the sleep: epoll then
 * returns, where poll starts over and asks every descriptor again.
 */
#ifndef MOUNT_PROCESS_SLEEPER_H
#define MOUNT_PROCESS_SLEEPER_H

#include <stdbool.h>
#include <stdint.h>

enum {
    SLEEPER_SOURCES_MAX = 8
};

struct sleeper {
    int epoll_fd;
    bool lacks_pwait2; /* Linux before 5.11, or a seccomp filter */
};

/* Source n is fds[n], or nothing if that is negative. */
int sleeper_open(struct sleeper *sleeper, const int *fds, uint32_t count);
void sleeper_close(struct sleeper *sleeper);

void sleeper_ignore(struct sleeper *sleeper, int fd);

/* Returns a bit for each readable source. It may return none before the deadline, which is on the
 * monotonic clock, or UINT64_MAX for never. */
uint32_t sleeper_wait(struct sleeper *sleeper, uint64_t deadline_ns);

#endif
