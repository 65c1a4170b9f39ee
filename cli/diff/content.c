#include "cli/diff/content.h"

#include "base/util.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/fs.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/xattr.h>
#include <unistd.h>

enum {
    CHUNK_BYTES = 64 * 1024
};

static int open_file(struct content content)
{
    const int fd = openat(content.tree_fd, content.file->path, O_RDONLY | O_NOFOLLOW | O_CLOEXEC);
    return fd < 0 ? -errno : fd;
}

static int read_all(int fd, uint8_t *bytes, size_t size, off_t offset)
{
    for (size_t done = 0; done < size;) {
        const ssize_t count = pread(fd, bytes + done, size - done, offset + (off_t)done);
        if (count <= 0)
            return count < 0 ? -errno : -EIO;
        done += (size_t)count;
    }
    return 0;
}

static int load_link(struct content content, uint8_t *bytes, size_t size)
{
    const ssize_t count = readlinkat(content.tree_fd, content.file->path, (char *)bytes, size + 1);
    if (count < 0)
        return -errno;
    return (size_t)count == size ? 0 : -EIO;
}

static int load_file(struct content content, uint8_t *bytes, size_t size)
{
    if (size == 0)
        return 0;
    const int fd = open_file(content);
    if (fd < 0)
        return fd;
    const int result = read_all(fd, bytes, size, 0);
    (void)close(fd);
    return result;
}

int content_load(struct content content, struct buffer *out)
{
    const struct stat *status = &content.file->status;
    assert(out->size == 0 && (S_ISREG(status->st_mode) || S_ISLNK(status->st_mode)));
    const size_t size = (size_t)status->st_size;
    if (buffer_reserve(out, size + 1) < 0)
        return -ENOMEM;
    const int result = S_ISLNK(status->st_mode) ? load_link(content, out->bytes, size)
                                                : load_file(content, out->bytes, size);
    out->size = result < 0 ? 0 : size;
    out->bytes[out->size] = '\0';
    return result;
}

static uint64_t next_data(int fd, uint64_t offset, uint64_t size)
{
    const off_t found = lseek(fd, (off_t)offset, SEEK_DATA);
    if (found >= 0)
        return (uint64_t)found;
    return errno == ENXIO ? size : offset;
}

/* Holes that both have are skipped, since a sparse file can be far larger than its store. */
static int bytes_differ(int left_fd, int right_fd, uint64_t size)
{
    uint8_t left[CHUNK_BYTES];
    uint8_t right[CHUNK_BYTES];
    for (uint64_t at = 0; at < size; at += CHUNK_BYTES) {
        if (at > 0)
            at =
                min_u64(size, min_u64(next_data(left_fd, at, size), next_data(right_fd, at, size)));
        const size_t count = (size_t)min_u64(CHUNK_BYTES, size - at);
        int result = read_all(left_fd, left, count, (off_t)at);
        if (result == 0)
            result = read_all(right_fd, right, count, (off_t)at);
        if (result < 0 || memcmp(left, right, count) != 0)
            return result < 0 ? result : 1;
    }
    return 0;
}

static int files_differ(struct content left, struct content right)
{
    const int left_fd = open_file(left);
    if (left_fd < 0)
        return left_fd;
    const int right_fd = open_file(right);
    const int result = right_fd < 0
                           ? right_fd
                           : bytes_differ(left_fd, right_fd, (uint64_t)left.file->status.st_size);
    if (right_fd >= 0)
        (void)close(right_fd);
    (void)close(left_fd);
    return result;
}

static int links_differ(struct content left, struct content right)
{
    struct buffer targets[2] = {0};
    int result = content_load(left, &targets[0]);
    if (result == 0)
        result = content_load(right, &targets[1]);
    if (result == 0)
        result = memcmp(targets[0].bytes, targets[1].bytes, targets[0].size) != 0;
    buffer_free(&targets[0]);
    buffer_free(&targets[1]);
    return result;
}

int content_differs(struct content left, struct content right)
{
    const struct stat *one = &left.file->status;
    const struct stat *other = &right.file->status;
    assert((one->st_mode & S_IFMT) == (other->st_mode & S_IFMT));
    if (!S_ISREG(one->st_mode) && !S_ISLNK(one->st_mode))
        return one->st_rdev != other->st_rdev;
    if (one->st_size != other->st_size || one->st_size == 0)
        return one->st_size != other->st_size;
    return S_ISLNK(one->st_mode) ? links_differ(left, right) : files_differ(left, right);
}

static int read_flags(struct content content, long *flags)
{
    const int fd = open_file(content);
    if (fd < 0)
        return fd;
    const int result = ioctl(fd, FS_IOC_GETFLAGS, flags) < 0 ? -errno : 0;
    (void)close(fd);
    return result;
}

/* A file that we may not open is passed over, or every chmod of one would count as unreadable. */
int content_flags_differ(struct content left, struct content right)
{
    if (!S_ISREG(left.file->status.st_mode) && !S_ISDIR(left.file->status.st_mode))
        return 0;
    long flags[2] = {0};
    int result = read_flags(left, &flags[0]);
    if (result == 0)
        result = read_flags(right, &flags[1]);
    if (result < 0)
        return result == -EACCES ? 0 : result;
    return flags[0] != flags[1];
}

/* Whether `right` lacks one of these attributes of `left`, or has another value for it. */
static int values_differ(const char *left, const char *right, const char *names, size_t size)
{
    char values[2][XATTR_SIZE_MAX];
    for (const char *name = names; name < names + size; name += strlen(name) + 1) {
        const ssize_t length = lgetxattr(left, name, values[0], sizeof(values[0]));
        if (length < 0)
            return -errno;
        const ssize_t other = lgetxattr(right, name, values[1], sizeof(values[1]));
        if (other < 0 && errno != ENODATA)
            return -errno;
        if (other != length || memcmp(values[0], values[1], (size_t)length) != 0)
            return 1;
    }
    return 0;
}

/* The calls for extended attributes take no directory descriptor. */
static int name_through_proc(struct content content, char path[PATH_MAX])
{
    return snprintf(path, PATH_MAX, "/proc/self/fd/%d/%s", content.tree_fd, content.file->path) <
                   PATH_MAX
               ? 0
               : -ENAMETOOLONG;
}

int content_xattrs_differ(struct content left, struct content right)
{
    char paths[2][PATH_MAX];
    char names[XATTR_LIST_MAX];
    if (name_through_proc(left, paths[0]) < 0 || name_through_proc(right, paths[1]) < 0)
        return -ENAMETOOLONG;
    const ssize_t size = llistxattr(paths[0], names, sizeof(names));
    const ssize_t other = size < 0 ? size : llistxattr(paths[1], NULL, 0);
    if (other < 0)
        return errno == ENOTSUP ? 0 : -errno;
    return size != other ? 1 : values_differ(paths[0], paths[1], names, (size_t)size);
}
