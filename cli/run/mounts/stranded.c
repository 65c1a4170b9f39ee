#include "cli/run/mounts/stranded.h"

#include "fs/inode.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mount.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <unistd.h>

#define COPY_NAME "copy"

/* The copy of a file that we may not read is one that we may not read. */
static int copy_file(int from_fd, const struct stat *status, int dirfd)
{
    const int fd = openat(dirfd, COPY_NAME, O_WRONLY | O_CREAT | O_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    ssize_t count = 0;
    while (from_fd >= 0 && (count = sendfile(fd, from_fd, NULL, INT_MAX)) > 0)
        continue;
    const int result =
        count < 0 || fchmod(fd, from_fd >= 0 ? status->st_mode & 0777 : 0) < 0 ||
                futimens(fd, (struct timespec[]){status->st_atim, status->st_mtim}) < 0
            ? -errno
            : 0;
    (void)close(fd);
    return result;
}

static int make_copy(int from_fd, const struct stat *status, int dirfd)
{
    if (S_ISREG(status->st_mode))
        return copy_file(from_fd, status, dirfd);
    if (!S_ISDIR(status->st_mode) || status->st_nlink > 0)
        return -E_CANNOT_COPY;
    return mkdirat(dirfd, COPY_NAME, status->st_mode & 0777) < 0 ? -errno : 0;
}

/* The copy is made on a tmpfs on top of the store, which the view is about to hide. */
static int open_copy(const char *store, int from_fd, const struct stat *status)
{
    if (mount("none", store, "tmpfs", 0, NULL) < 0)
        return -errno;
    const int dirfd = open(store, O_PATH | O_CLOEXEC);
    if (dirfd < 0)
        return -errno;
    int result = make_copy(from_fd, status, dirfd);
    if (result == 0 && (result = openat(dirfd, COPY_NAME, O_PATH | O_CLOEXEC)) < 0)
        result = -errno;
    (void)close(dirfd);
    return result;
}

int stranded_copy(const struct layout *layout, int root_fd)
{
    struct stat status;
    if (fstat(root_fd, &status) < 0)
        return -errno;
    char path[32];
    (void)snprintf(path, sizeof(path), "/proc/self/fd/%d", root_fd);
    const int from_fd = S_ISREG(status.st_mode) ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    if (from_fd < 0 && S_ISREG(status.st_mode) && errno != EACCES)
        return -errno;
    const int result = open_copy(layout->base->target, from_fd, &status);
    if (from_fd >= 0)
        (void)close(from_fd);
    return result;
}

static bool is_linked_file(const struct layer *layer, struct stat *status)
{
    return layer->stranded && stat(layer->target, status) == 0 && S_ISREG(status->st_mode) &&
           status->st_nlink > 0;
}

/* A rename alone leaves the size and the modification time as they were. */
static int check_layer(const struct layer *layer, const struct stat *shown, struct lapsefs_txn *txn,
                       struct error *error)
{
    struct lapsefs_change *changes;
    size_t count;
    int result = lapsefs_changes(txn, &changes, &count);
    if (result < 0)
        return error_system(error, result, "cannot list the changes");
    for (size_t i = 0; i < count && result == 0; i++) {
        struct stat changed;
        if (fstatat(lapsefs_txn_dirfd(txn), changes[i].path, &changed, AT_SYMLINK_NOFOLLOW) == 0 &&
            changed.st_ino == shown->st_ino &&
            (changed.st_size != shown->st_size ||
             !inode_same_time(changed.st_mtim, shown->st_mtim)))
            result = error_set(error, -E_BYTES_CHANGED,
                               "the command changed a file that is also mounted at %s, which the "
                               "transaction cannot cover; nothing was committed; unmount it, or "
                               "mount it again by the file's present name",
                               layer->target);
    }
    free(changes);
    return result;
}

int stranded_check(const struct layout *layout, struct lapsefs_txn *txn, struct error *error)
{
    int result = 0;
    for (size_t i = 0; i < layout->count && result == 0; i++) {
        struct stat shown;
        if (is_linked_file(&layout->layers[i], &shown))
            result = check_layer(&layout->layers[i], &shown, txn, error);
    }
    return result;
}
