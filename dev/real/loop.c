#include "dev/real/loop.h"

#include "base/textfile.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/loop.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

static bool is_held(const char *device)
{
    const int fd = open(device, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (fd < 0)
        return errno == EBUSY;
    (void)close(fd);
    return false;
}

int loop_open_backing_file(int fd, bool *whole)
{
    struct stat status;
    if (fstat(fd, &status) < 0)
        return -ENOENT;
    const unsigned high = major(status.st_rdev);
    const unsigned low = minor(status.st_rdev);
    char path[PATH_MAX];
    const bool partition =
        textfile_read(path, sizeof(path), "/sys/dev/block/%u:%u/loop/backing_file", high, low) < 0;
    if (partition && textfile_read(path, sizeof(path), "/sys/dev/block/%u:%u/../loop/backing_file",
                                   high, low) < 0)
        return -ENOENT;

    /* The path may lead to another file by now, or in this mount namespace. */
    struct loop_info64 loop;
    if (ioctl(fd, LOOP_GET_STATUS64, &loop) < 0 || stat(path, &status) < 0 ||
        status.st_ino != loop.lo_inode)
        return -ENOENT;
    *whole = !partition && loop.lo_offset == 0 && loop.lo_sizelimit == 0;
    const bool block_device = S_ISBLK(status.st_mode);
    if (block_device && !*whole && is_held(path))
        return -EBUSY;
    const int backing_fd = open(path, O_RDONLY | O_CLOEXEC | (block_device && *whole ? O_EXCL : 0));
    return backing_fd < 0 ? -errno : backing_fd;
}

static bool is_backed_by(const char *name, const struct stat *image)
{
    char path[PATH_MAX];
    struct stat status;
    return textfile_read(path, sizeof(path), "/sys/block/%s/loop/backing_file", name) == 0 &&
           stat(path, &status) == 0 && status.st_dev == image->st_dev &&
           status.st_ino == image->st_ino;
}

bool loop_find_busy(int fd, char device[PATH_MAX])
{
    struct stat image;
    DIR *devices = fstat(fd, &image) == 0 ? opendir("/sys/block") : NULL;
    if (!devices)
        return false;
    bool found = false;
    for (const struct dirent *entry; !found && (entry = readdir(devices));) {
        (void)snprintf(device, PATH_MAX, "/dev/%s", entry->d_name);
        found = is_backed_by(entry->d_name, &image) && is_held(device);
    }
    (void)closedir(devices);
    return found;
}
