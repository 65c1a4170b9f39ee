#include "mount/refresh.h"

#include "lapsefs_ioctl.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum {
    HANDLE_TYPE = 0x81, /* the kernel's FILEID_INO64_GEN */
    NAME_BYTES = 64,
};

/* 0 if it is not known. */
static dev_t device_of(int fd, const char *path)
{
    struct statx status;
    if (statx(fd, path, AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &status) < 0)
        return 0;
    return makedev(status.stx_dev_major, status.stx_dev_minor);
}

void refresher_init(struct refresher *refresher, const char *dir)
{
    (void)snprintf(refresher->dir, sizeof(refresher->dir), "%s", dir);
    refresher->device = device_of(AT_FDCWD, dir);
}

int refresher_open_root(const struct refresher *refresher)
{
    const int path_fd = open(refresher->dir, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (path_fd < 0)
        return -1;
    const bool ours = refresher->device != 0 && device_of(path_fd, "") == refresher->device;
    const int fd = ours ? openat(path_fd, ".", O_RDONLY | O_CLOEXEC) : -1;
    (void)close(path_fd);
    return fd;
}

static int set_nothing(int fd, const char *path)
{
    return fchownat(fd, path, (uid_t)-1, (gid_t)-1, AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW) < 0
               ? -errno
               : 0;
}

static void refresh_directory(int root_path_fd, uint64_t node)
{
    const uint32_t words[] = {(uint32_t)(node >> 32), (uint32_t)node, 0 /* its generation */};
    union {
        struct file_handle handle;
        uint8_t room[sizeof(struct file_handle) + sizeof(words)];
    } as = {.handle = {.handle_bytes = sizeof(words), .handle_type = HANDLE_TYPE}};
    memcpy(as.room + sizeof(as.handle), words, sizeof(words));

    const int root_fd = openat(root_path_fd, ".", O_RDONLY | O_CLOEXEC);
    if (root_fd < 0)
        return;
    const int fd = open_by_handle_at(root_fd, &as.handle, O_PATH | O_CLOEXEC);
    if (fd >= 0) {
        (void)set_nothing(fd, "");
        (void)close(fd);
    }
    (void)close(root_fd);
}

void refresh_node(const struct refresher *refresher, uint64_t node)
{
    const int root_fd = open(refresher->dir, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (root_fd < 0)
        return;
    char name[NAME_BYTES];
    (void)snprintf(name, sizeof(name), LAPSEFS_HIDDEN_NAME "/" REFRESH_NAME_PREFIX "%" PRIu64,
                   node);
    if (refresher->device != 0 && device_of(root_fd, "") == refresher->device &&
        set_nothing(root_fd, name) == -EISDIR && geteuid() == 0)
        refresh_directory(root_fd, node);
    (void)close(root_fd);
}
