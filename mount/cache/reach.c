#include "mount/cache/reach.h"

#include "base/result.h"
#include "mount/cache/job.h"
#include "mount/cache/relink.h"
#include "mount/process/watchdog.h"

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
    WALKS_MAX = 100,
    WALK_PAUSE_US = 200,
};

static int open_beneath(int dir_fd, const char *path, int flags)
{
    const struct open_how how = {.flags = (uint32_t)(flags | O_NOFOLLOW | O_CLOEXEC),
                                 .mode = flags & O_CREAT ? S_IWUSR : 0,
                                 .resolve = RESOLVE_NO_XDEV | RESOLVE_NO_SYMLINKS};
    const int fd = (int)syscall(SYS_openat2, dir_fd, path, &how, sizeof(how));
    return fd < 0 ? -errno : fd;
}

static void close_if_open(int *fd)
{
    if (*fd >= 0)
        watchdog_close_own(*fd);
    *fd = -1;
}

static int open_at_root(int root_fd, void *context)
{
    struct reach *reach = context;
    char path[REACH_NAME_BYTES];
    reach_close(reach);
    reach->user_fd =
        open_beneath(root_fd, reach_name(LAPSEFS_HIDDEN_NAME "/", geteuid(), path), O_PATH);
    if (reach->user_fd < 0)
        return reach->user_fd;
    reach->writer_fd = open_beneath(reach->user_fd, LAPSEFS_WRITER_NAME, O_WRONLY | O_CREAT);
    if (reach->writer_fd < 0)
        return reach->writer_fd;
    struct private_ioc_parent step = {.ino = INODE_ROOT};
    if (ioctl(reach->writer_fd, PRIVATE_IOC_PLACE, &step) < 0)
        return -errno;
    reach->root_fd = fcntl(root_fd, F_DUPFD_CLOEXEC, 0);
    return reach->root_fd < 0 ? -errno : 0;
}

int reach_open(struct reach *reach, struct cue *cue, struct own_calls *calls, int fuse_fd)
{
    *reach = (struct reach){cue, fuse_fd, -1, -1, -1, {{0, -1}, {0, -1}}};
    return own_calls_at_root(calls, open_at_root, reach);
}

void reach_close(struct reach *reach)
{
    close_if_open(&reach->root_fd);
    close_if_open(&reach->user_fd);
    close_if_open(&reach->writer_fd);
    for (size_t side = 0; side < EVENT_SIDES; side++) {
        close_if_open(&reach->kept[side].fd);
        reach->kept[side].ino = 0;
    }
}

/* Lists the steps up to a directory that is open, and returns its descriptor. */
static int climb(const struct reach *reach, uint64_t ino, struct buffer *steps)
{
    struct private_ioc_parent step = {.ino = ino};
    for (uint32_t depth = 0; depth < DEPTH_MAX; depth++) {
        if (step.ino == INODE_ROOT)
            return reach->root_fd;
        if (ioctl(reach->writer_fd, PRIVATE_IOC_PLACE, &step) < 0)
            return depth > 0 && errno == ENOENT ? -E_MOVED : -errno;
        if (buffer_append(steps, &step, sizeof(step)) < 0)
            return -ENOMEM;
        for (size_t side = 0; side < EVENT_SIDES; side++) {
            if (reach->kept[side].ino == step.ino)
                return reach->kept[side].fd;
        }
    }
    return -ELOOP;
}

/* A later commit may have changed a name on the way, and its job waits for this one. */
static void expire_steps(const struct reach *reach, const struct buffer *steps)
{
    for (size_t i = 0; i < BUFFER_COUNT(steps, struct private_ioc_parent); i++) {
        const struct private_ioc_parent *step = &BUFFER_ITEMS(steps, struct private_ioc_parent)[i];
        reach_expire(reach, step->ino, step->path);
    }
}

/* The engine refuses a lookup that would cost a directory its mounts: see upcall/stand_in.h. */
static int clear_way(const struct reach *reach)
{
    const uint64_t obstacle = atomic_exchange(&reach->cue->obstacle, 0);
    int fd = obstacle != 0 ? reach_hidden(reach, obstacle) : -1;
    close_if_open(&fd);
    return -E_MOVED;
}

int reach_inode(struct reach *reach, uint64_t ino)
{
    assert(ino != 0 && reach->root_fd >= 0);
    int fd = -E_MOVED;
    for (uint32_t walks = 0; fd == -E_MOVED && walks < WALKS_MAX; walks++) {
        struct buffer steps = {0};
        if (walks > 1)
            (void)usleep(WALK_PAUSE_US);
        fd = climb(reach, ino, &steps);
        if (fd >= 0)
            fd = relink_descend(fd, &steps, ino);
        if (fd == -EINTR)
            fd = clear_way(reach);
        else if (fd == -E_MOVED)
            expire_steps(reach, &steps);
        buffer_free(&steps);
    }
    return fd;
}

int reach_directory(struct reach *reach, enum event_side side, uint64_t ino)
{
    assert(side < EVENT_SIDES);
    if (ino == 0)
        return reach->user_fd;
    if (reach->kept[side].ino == ino)
        return reach->kept[side].fd;
    int fd = reach_inode(reach, ino);
    if (fd == -ENOENT)
        fd = reach_hidden(reach, ino);
    if (fd < 0)
        return fd;
    close_if_open(&reach->kept[side].fd);
    reach->kept[side].ino = ino;
    reach->kept[side].fd = fd;
    return fd;
}

/* The kernel only tries for the locks that moving a directory needs. */
int reach_hidden(const struct reach *reach, uint64_t ino)
{
    char name[REACH_NAME_BYTES];
    reach_name(OWN_MOUNT_NAME_PREFIX, ino, name);
    int fd = open_beneath(reach->user_fd, name, O_PATH);
    for (uint32_t walks = 1; fd == -ESTALE && walks < WALKS_MAX; walks++) {
        (void)usleep(WALK_PAUSE_US);
        fd = open_beneath(reach->user_fd, name, O_PATH);
    }
    return fd;
}

void reach_expire(const struct reach *reach, uint64_t dir, const char *name)
{
    job_send_name(reach->fuse_fd, &(struct listed_name){dir, NAME_EXPIRE, name_of(name)});
}

const char *reach_name(const char *prefix, uint64_t ino, char name[REACH_NAME_BYTES])
{
    (void)snprintf(name, REACH_NAME_BYTES, "%s%" PRIu64, prefix, ino);
    return name;
}
