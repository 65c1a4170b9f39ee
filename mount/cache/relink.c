#include "mount/cache/relink.h"

#include "base/result.h"
#include "fs/inode.h"
#include "lapsefs_ioctl.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    DEPTH_MAX = 65536,
    PARKING_PATH_BYTES = 64,
    WALKS_MAX = 100,
    WALK_PAUSE_US = 200,
};

/* Lists the steps from the directory up to the root, as struct private_ioc_parent. */
static int climb(int root_fd, const struct relink *relink, bool as_committed, struct buffer *steps)
{
    struct private_ioc_parent step = relink->step;
    if (!as_committed)
        step.ino = relink->ino;
    else if (buffer_append(steps, &step, sizeof(step)) < 0)
        return -ENOMEM;
    for (uint32_t depth = 0; step.view != 0 || step.ino != INODE_ROOT; depth++) {
        if (depth == DEPTH_MAX)
            return -ELOOP;
        if (ioctl(root_fd, PRIVATE_IOC_PARENT, &step) < 0)
            return -errno;
        if (buffer_append(steps, &step, sizeof(step)) < 0)
            return -ENOMEM;
    }
    return 0;
}

int relink_descend(int root_fd, const struct buffer *steps, uint64_t ino)
{
    struct open_how how = {.flags = O_PATH | O_NOFOLLOW | O_CLOEXEC,
                           .resolve = RESOLVE_NO_XDEV | RESOLVE_NO_SYMLINKS};
    int fd = fcntl(root_fd, F_DUPFD_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    for (size_t i = BUFFER_COUNT(steps, struct private_ioc_parent); i-- > 0;) {
        const char *path = BUFFER_ITEMS(steps, struct private_ioc_parent)[i].path;
        const int next = (int)syscall(SYS_openat2, fd, path, &how, sizeof(how));
        const int code = errno;
        (void)close(fd);
        if (next < 0)
            return code == ENOENT || code == ENOTDIR || code == ELOOP || code == ESTALE ? -E_MOVED
                                                                                        : -code;
        fd = next;
    }
    struct statx found;
    const bool arrived =
        statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO, &found) == 0 &&
        found.stx_ino == ino;
    if (!arrived)
        (void)close(fd);
    return arrived ? fd : -E_MOVED;
}

static bool leads_elsewhere(int root_fd, const struct buffer *steps, uint64_t ino)
{
    const int fd = relink_descend(root_fd, steps, ino);
    if (fd >= 0)
        (void)close(fd);
    return fd == -E_MOVED;
}

/* The kernel only tries for the locks that a move needs, so any rename nearby can foil a walk. */
static bool goes_astray(int root_fd, const struct relink *relink)
{
    for (uint32_t walks = 0; walks < WALKS_MAX; walks++) {
        struct buffer steps = {0};
        const bool is_first = walks == 0; /* and so spares the engine a search of the parent */
        const bool failed = climb(root_fd, relink, is_first, &steps) == 0
                                ? leads_elsewhere(root_fd, &steps, relink->ino)
                                : is_first;
        buffer_free(&steps);
        if (!failed)
            return false;
        (void)usleep(WALK_PAUSE_US);
    }
    return true;
}

static void park(int root_fd, uint64_t node)
{
    char path[PARKING_PATH_BYTES];
    (void)snprintf(path, sizeof(path),
                   LAPSEFS_HIDDEN_NAME "/%" PRIu32 "/" OWN_MOUNT_NAME_PREFIX "%" PRIu64, geteuid(),
                   node);
    struct statx unused;
    const int flags = AT_STATX_DONT_SYNC | AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT;
    for (uint32_t walks = 0; walks < WALKS_MAX; walks++) {
        if (statx(root_fd, path, flags, 0, &unused) == 0 || errno != ESTALE)
            return;
        (void)usleep(WALK_PAUSE_US);
    }
}

void relink_park_all(struct own_calls *calls, const struct buffer *relinks)
{
    const int root_fd = relinks->size > 0 ? own_calls_open_root(calls) : -1;
    if (root_fd < 0)
        return;
    for (size_t i = 0; i < BUFFER_COUNT(relinks, struct relink); i++) {
        const struct relink *relink = &BUFFER_ITEMS(relinks, struct relink)[i];
        if (relink->step.view == 0)
            park(root_fd, relink->node);
    }
    (void)close(root_fd);
}

void relink_all(struct fuse_session *session, struct own_calls *calls, struct buffer *relinks)
{
    int root_fd = -1;
    for (size_t i = 0; i < BUFFER_COUNT(relinks, struct relink); i++) {
        struct relink *relink = &BUFFER_ITEMS(relinks, struct relink)[i];
        const bool in_use = fuse_lowlevel_notify_inval_inode(session, relink->node, -1, 0) == 0;
        if (in_use && root_fd < 0)
            root_fd = own_calls_open_root(calls);
        relink->astray = in_use && root_fd >= 0 && goes_astray(root_fd, relink);
    }
    if (root_fd >= 0)
        (void)close(root_fd);
}

void relink_carry_over(const struct buffer *relinks, struct buffer *next)
{
    for (size_t i = 0; i < BUFFER_COUNT(relinks, struct relink); i++) {
        const struct relink *relink = &BUFFER_ITEMS(relinks, struct relink)[i];
        if (relink->astray)
            (void)buffer_append(next, relink, sizeof(*relink));
    }
}
