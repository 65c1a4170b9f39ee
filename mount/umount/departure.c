#include "mount/umount/departure.h"

#include "base/textfile.h"
#include "dev/real/claim.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <string.h>
#include <sys/inotify.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    GRACE_MS = 2000,
    BLIND_ROUNDS = 15 /* of claim_take's retry, where the daemon cannot be watched */
};

static int watch_shutdown(const char *dir)
{
    /* IN_UNMOUNT comes unasked, and the root of a mount is never deleted. */
    const int fd = inotify_init1(IN_CLOEXEC);
    if (fd < 0 || inotify_add_watch(fd, dir, IN_DELETE_SELF) >= 0)
        return fd;
    (void)close(fd);
    return -1;
}

/* The number is from the daemon's pid namespace, and may mean another process in ours. */
static int watch_daemon(uint32_t pid)
{
    char name[32];
    if (textfile_read(name, sizeof(name), "/proc/%" PRIu32 "/comm", pid) < 0 ||
        strncmp(name, "mount.", strlen("mount.")) != 0)
        return -1;
    return (int)syscall(SYS_pidfd_open, pid, 0);
}

void departure_watch(struct departure *departure, const char *dir, uint32_t daemon_pid)
{
    departure->shutdown_fd = daemon_pid ? watch_shutdown(dir) : -1;
    departure->daemon_fd = daemon_pid ? watch_daemon(daemon_pid) : -1;
}

static bool happens_within(int fd, int timeout_ms)
{
    struct pollfd event = {.fd = fd, .events = POLLIN};
    return TEMP_FAILURE_RETRY(poll(&event, 1, timeout_ms)) > 0;
}

static bool becomes_free(const char *device, int rounds)
{
    int result = -EBUSY;
    for (; result == -EBUSY && rounds > 0; rounds--) {
        struct claim claim;
        struct error ignored;
        result = claim_take(device, DEV_FILE_READ_ONLY, &claim, &ignored);
        claim_release(&claim);
    }
    return result != -EBUSY;
}

bool departure_wait(const struct departure *departure, const char *device, bool likely_last)
{
    const bool watched = departure->shutdown_fd >= 0;
    const bool last =
        watched ? happens_within(departure->shutdown_fd, likely_last ? GRACE_MS : 0) : likely_last;
    if (!last)
        return false;
    /* Better than the lock, which the next mount may take before we see it free. */
    if (watched && departure->daemon_fd >= 0)
        return happens_within(departure->daemon_fd, -1);
    return becomes_free(device, BLIND_ROUNDS);
}

void departure_close(struct departure *departure)
{
    if (departure->shutdown_fd >= 0)
        (void)close(departure->shutdown_fd);
    if (departure->daemon_fd >= 0)
        (void)close(departure->daemon_fd);
}
