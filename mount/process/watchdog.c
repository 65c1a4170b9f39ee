#include "mount/process/watchdog.h"

#include "base/util.h"
#include "mount/process/limits.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static void close_between(uint32_t first, uint32_t last)
{
    if (first > last || close_range(first, last, 0) == 0)
        return;
    const uint64_t limit = min_u64(last, (uint64_t)sysconf(_SC_OPEN_MAX));
    for (uint64_t fd = first; fd <= limit; fd++)
        (void)close((int)fd);
}

static int compare_fds(const void *a, const void *b)
{
    return *(const int *)a - *(const int *)b;
}

static void close_all_but(int *kept, size_t count)
{
    qsort(kept, count, sizeof(*kept), compare_fds);
    uint32_t first = 0;
    for (size_t i = 0; i < count; i++) {
        if (kept[i] > 0)
            close_between(first, (uint32_t)kept[i] - 1);
        first = (uint32_t)kept[i] + 1;
    }
    close_between(first, INT_MAX);
}

static void fail_requests(int clone_fd, int threads_fd)
{
    struct fuse_in_header *request = malloc(CHANNEL_REQUEST_BYTES_MAX);
    struct pollfd fds[] = {{threads_fd, POLLIN, 0}, {clone_fd, POLLIN, 0}};
    while (request && poll(fds, ARRAY_COUNT(fds), -1) > 0 && fds[0].revents == 0) {
        const ssize_t size = read(clone_fd, request, CHANNEL_REQUEST_BYTES_MAX);
        if (size < 0 && errno != EAGAIN && errno != ENOENT)
            break;
        const struct fuse_out_header reply = {sizeof(reply), -ENOTCONN,
                                              size > 0 ? request->unique : 0};
        if (size > 0 && write(clone_fd, &reply, sizeof(reply)) < 0 && errno != ENOENT)
            break;
    }
    free(request);
}

static _Noreturn void watch(int clone_fd, int engine_fd, int threads_fd)
{
    sigset_t all;
    sigfillset(&all);
    (void)sigprocmask(SIG_BLOCK, &all, NULL);
    (void)prctl(PR_SET_NAME, "lapsefs-watch");
    int kept[] = {clone_fd, engine_fd, threads_fd};
    close_all_but(kept, ARRAY_COUNT(kept));

    char nothing;
    if (read(engine_fd, &nothing, 1) == 0)
        fail_requests(clone_fd, threads_fd);
    _exit(EXIT_SUCCESS);
}

static void close_if_open(int fd)
{
    if (fd >= 0)
        (void)close(fd);
}

int watchdog_start(struct watchdog *watchdog, int session_fd)
{
    int engine[2] = {-1, -1};
    int threads[2] = {-1, -1};
    uint32_t original = (uint32_t)session_fd;
    const int clone_fd = open("/dev/fuse", O_RDWR | O_CLOEXEC | O_NONBLOCK);
    pid_t pid = -1;
    if (clone_fd >= 0 && ioctl(clone_fd, FUSE_DEV_IOC_CLONE, &original) == 0 &&
        pipe2(engine, O_CLOEXEC) == 0 && pipe2(threads, O_CLOEXEC) == 0)
        pid = fork();
    if (pid == 0)
        watch(clone_fd, engine[0], threads[0]);

    const int rc = pid < 0 ? -errno : 0;
    close_if_open(engine[0]);
    close_if_open(threads[0]);
    *watchdog = (struct watchdog){pid, session_fd, clone_fd, engine[1], threads[1]};
    if (rc < 0)
        watchdog_stop(watchdog);
    return rc;
}

void watchdog_stop(struct watchdog *watchdog)
{
    if (watchdog->pid == 0)
        return;
    close_if_open(watchdog->clone_fd);
    close_if_open(watchdog->threads_fd);
    close_if_open(watchdog->engine_fd);
    if (watchdog->pid > 0)
        (void)waitpid(watchdog->pid, NULL, 0);
    watchdog->pid = 0;
}

void watchdog_cover_thread(const struct watchdog *watchdog, int kept_fd)
{
    if (watchdog->pid == 0 || unshare(CLONE_FILES) < 0 ||
        dup2(watchdog->clone_fd, watchdog->session_fd) < 0)
        return;
    int kept[] = {STDERR_FILENO, watchdog->session_fd, watchdog->threads_fd, kept_fd};
    close_all_but(kept, ARRAY_COUNT(kept));
}

void watchdog_close_own(int fd)
{
    (void)syscall(SYS_close, fd);
}
