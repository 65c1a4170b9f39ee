#include "mkfs/image.h"

#include "base/units.h"
#include "base/util.h"
#include "dev/real/host.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

static const char *directory_of(const char *path, char copy[PATH_MAX])
{
    (void)snprintf(copy, PATH_MAX, "%s", path);
    return dirname(copy);
}

int image_create(const char *path, struct error *error)
{
    /* A mistyped device name would become a store in memory, gone at the next boot. */
    char copy[PATH_MAX];
    if (strcmp(directory_of(path, copy), "/dev") == 0)
        return error_set(error, -ENOENT, "there is no device %s; lsblk(8) lists them", path);
    const int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return error_system(error, -errno, "cannot create %s", path);
    (void)close(fd);
    return 0;
}

/* Asked first, because a fallocate that fails fills the host's disk on the way. */
static bool host_has_room(int fd, uint64_t bytes)
{
    struct stat image;
    struct statvfs host;
    if (fstat(fd, &image) < 0 || fstatvfs(fd, &host) < 0 || host.f_blocks == 0)
        return true;
    return excess_u64(bytes, (uint64_t)image.st_blocks * 512) <=
           (uint64_t)host.f_bavail * host.f_frsize;
}

static int reserve(int fd, uint64_t bytes)
{
    if (!host_has_room(fd, bytes))
        return -ENOSPC;
    if (fallocate(fd, 0, 0, (off_t)bytes) == 0)
        return 0;
    const int result = -errno;
    (void)fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, (off_t)bytes);
    return result;
}

bool image_must_be_remade(int fd)
{
    const enum host_room room = host_room_of(fd);
    return room == HOST_COPIES_IMAGE || room == HOST_SHARED;
}

int image_empty(int fd, const char *path, struct error *error)
{
    if (ftruncate(fd, 0) < 0)
        return error_system(error, -errno, "cannot empty %s", path);
    host_ask_in_place(fd);
    return 0;
}

int image_resize(int fd, const char *path, uint64_t bytes, struct error *error)
{
    char size[UNITS_TEXT_MAX];
    units_format_bytes(bytes, size);
    if (ftruncate(fd, (off_t)bytes) < 0)
        return error_system(error, -errno, "cannot make %s %s long", path, size);
    const int result = reserve(fd, bytes);
    if (result < 0 && result != -ENOSPC && result != -EDQUOT && result != -EOPNOTSUPP)
        return error_system(error, result, "cannot reserve %s for %s", size, path);
    if (result < 0)
        warnx("warning: cannot reserve %s for %s: %s", size, path, strerror(-result));
    return 0;
}

void image_warn_if_unreserved(int fd, const char *path)
{
    const char *cause = host_room_cause(host_room_of(fd));
    if (cause)
        warnx("warning: %s: " HOST_ROOM_WARNING, path, cause);
}

int image_sync(int fd, const char *path, struct error *error)
{
    char copy[PATH_MAX];
    int result = fsync(fd) < 0 ? -errno : 0;
    const int directory = open(directory_of(path, copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    /* A directory may be writable yet unreadable, and some file systems cannot sync one. */
    if (result == 0 && (directory < 0 || fsync(directory) < 0)) {
        if (directory >= 0 && errno != EINVAL)
            result = -errno;
        else
            result = syncfs(fd) < 0 ? -errno : 0;
    }
    if (directory >= 0)
        (void)close(directory);
    return result < 0 ? error_system(error, result, "cannot sync %s", path) : 0;
}
