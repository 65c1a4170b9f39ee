#include "cli/run/intercept/remote_path.h"

#include "base/util.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    PROC_PATH_BYTES = 64,
    LEAST_PAGE_BYTES = 4096,
    TRIES_MAX = 100,
};

/* A page at a time, since the next may not be mapped. */
static int read_text(const struct intercepted *call, uint64_t address, char text[PATH_MAX])
{
    for (size_t size = 0; size < PATH_MAX;) {
        const size_t part = (size_t)min_u64(LEAST_PAGE_BYTES - (address + size) % LEAST_PAGE_BYTES,
                                            PATH_MAX - size);
        const int result = intercepted_read(call, address + size, text + size, part);
        if (result < 0 || memchr(text + size, '\0', part))
            return result;
        size += part;
    }
    return -ENAMETOOLONG;
}

/* The kernel gives up with EAGAIN if anything on the machine is renamed while it follows "..". */
static int open_from(const char *start, const char *text, int flags, uint64_t resolve)
{
    const int start_fd = open(start, O_PATH | O_CLOEXEC);
    if (start_fd < 0 || *text == '\0')
        return start_fd < 0 ? -errno : start_fd;
    struct open_how how = {.flags =
                               O_PATH | O_CLOEXEC | (flags & AT_SYMLINK_NOFOLLOW ? O_NOFOLLOW : 0),
                           .resolve = resolve};
    int fd = -EAGAIN;
    for (int tries = 0; fd == -EAGAIN && tries < TRIES_MAX; tries++)
        if ((fd = (int)syscall(SYS_openat2, start_fd, text, &how, sizeof(how))) < 0)
            fd = -errno;
    (void)close(start_fd);
    return fd;
}

/* An absolute link must lead to the thread's root. From ours it would leave the transaction. */
static int open_in_root(pid_t thread, const char *start, const char *text, int flags)
{
    char whole[2 * PATH_MAX];
    const ssize_t length = *text == '/' ? 0 : readlink(start, whole, PATH_MAX - 1);
    if (length < 0)
        return -errno;
    (void)snprintf(whole + length, sizeof(whole) - (size_t)length, "/%s", text);
    char root[PROC_PATH_BYTES];
    (void)snprintf(root, sizeof(root), "/proc/%d/root", thread);
    return open_from(root, whole, flags, RESOLVE_IN_ROOT);
}

int remote_path_open(const struct intercepted *call, struct remote_path path)
{
    char text[PATH_MAX] = "";
    const int result = path.address ? read_text(call, path.address, text) : 0;
    if (result < 0 || (*text == '\0' && !(path.flags & AT_EMPTY_PATH)))
        return result < 0 ? result : -ENOENT;
    char start[PROC_PATH_BYTES];
    if (path.dirfd == AT_FDCWD)
        (void)snprintf(start, sizeof(start), "/proc/%d/cwd", call->thread);
    else
        (void)snprintf(start, sizeof(start), "/proc/%d/fd/%d", call->thread, path.dirfd);

    int fd = *text == '/' ? -EXDEV : open_from(start, text, path.flags, RESOLVE_BENEATH);
    if (fd == -EXDEV)
        fd = open_in_root(call->thread, start, text, path.flags);
    if (fd >= 0 && !intercepted_is_waiting(call)) {
        (void)close(fd);
        return -EINTR;
    }
    return fd;
}
