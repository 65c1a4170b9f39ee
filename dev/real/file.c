#include "dev/real/file.h"

#include "base/util.h"
#include "dev/real/backend.h"
#include "dev/real/host.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

struct file_dev {
    struct dev dev;
    struct claim claim;
    struct backend *backend;
    enum host_room room;
    char mode[32];
    char fallback[256];
};

static struct file_dev *file_of(struct dev *dev)
{
    return CONTAINER_OF(dev, struct file_dev, dev);
}

static void file_submit(struct dev *dev, struct dev_request *request)
{
    const bool inside =
        request->opcode == DEV_FLUSH ||
        (request->block <= dev->blocks && request->count <= dev->blocks - request->block);
    request->progress = inside ? 0 : -EIO;
    struct backend *backend = file_of(dev)->backend;
    request_queue_push(&backend->waiting, request);
}

static uint32_t file_poll(struct dev *dev, bool wait)
{
    struct backend *backend = file_of(dev)->backend;
    return backend->poll(backend, wait);
}

static int extend_image(int fd, uint64_t old_bytes, uint64_t blocks)
{
    if (blocks > INT64_MAX / BLOCK_BYTES)
        return -ENOSPC;
    const off_t bytes = (off_t)(blocks * BLOCK_BYTES);
    int result;
    do {
        result = fallocate(fd, 0, (off_t)old_bytes, bytes - (off_t)old_bytes) < 0 ? -errno : 0;
    } while (result == -EINTR);
    if (result == -EOPNOTSUPP)
        result = ftruncate(fd, bytes) < 0 ? -errno : 0;
    if (result == 0)
        return fsync(fd) < 0 ? -errno : 0;
    /* A failed fallocate keeps what it got, which may be all the room that the host had. */
    if (ftruncate(fd, (off_t)old_bytes) < 0)
        return -errno;
    return result == -EFBIG || result == -EDQUOT ? -ENOSPC : result;
}

static int file_resize(struct dev *dev, uint64_t blocks)
{
    struct file_dev *file = file_of(dev);
    const struct claim *claim = &file->claim;
    uint64_t bytes = 0;
    int result = claim_bytes(claim, &bytes);
    if (result < 0)
        return result;
    uint64_t present = bytes / BLOCK_BYTES;
    if (!claim->block_device && !claim->read_only) {
        if (present < blocks)
            result = extend_image(claim->fd, bytes, blocks);
        else if (present > dev->blocks && fsync(claim->fd) < 0) /* extended by someone else */
            result = -errno;
        if (result < 0)
            return result;
        present = max_u64(present, blocks);
        file->room = host_room_of(claim->fd);
    }
    dev->blocks = max_u64(dev->blocks, present);
    return dev->blocks < blocks ? -ENOSPC : 0;
}

static void file_close(struct dev *dev)
{
    struct file_dev *file = file_of(dev);
    file->backend->close(file->backend);
    claim_release(&file->claim);
    free(file);
}

static const struct dev_ops FILE_OPS = {file_submit, file_poll, file_resize, file_close};

static void set_fallback(struct file_dev *file, const char *what, const char *why)
{
    const size_t used = strlen(file->fallback);
    (void)snprintf(file->fallback + used, sizeof(file->fallback) - used, "%s%s (%s)",
                   used > 0 ? "; " : "", what, why);
}

/* Some file systems accept O_DIRECT and then cache anyway, or refuse each transfer. */
static const char *image_direct_obstacle(int fd)
{
    struct statfs host;
    if (fstatfs(fd, &host) == 0 && host.f_type == TMPFS_MAGIC)
        return "the image is on tmpfs, and is lost with the power";
#ifdef STATX_DIOALIGN
    struct statx status;
    if (statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) == 0 &&
        (status.stx_mask & STATX_DIOALIGN) &&
        (status.stx_dio_offset_align == 0 || status.stx_dio_offset_align > BLOCK_BYTES ||
         status.stx_dio_mem_align > BLOCK_BYTES))
        return "the host's file system has none for 4 KiB blocks of this image";
#endif
    return NULL;
}

static bool enable_direct(struct file_dev *file)
{
    const int fd = file->claim.fd;
    const char *obstacle = file->claim.block_device ? NULL : image_direct_obstacle(fd);
    if (!obstacle && fcntl(fd, F_SETFL, O_DIRECT) < 0)
        obstacle = "the host's file system refuses O_DIRECT";
    if (obstacle)
        set_fallback(file, "no direct I/O", obstacle);
    return !obstacle;
}

/* After a failed write-back the host keeps the page as if it were on the disk. A mount that read it
 * would put new commits behind a hole in the log. An error here is that of such a write, which was
 * never acknowledged. */
static void drop_cached_pages(int fd)
{
    (void)fdatasync(fd);
    (void)posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
}

static int start_backend(struct file_dev *file, const char *path, struct error *error)
{
    const char *choice = getenv("LAPSEFS_IO");
    if (!choice || !*choice || strcmp(choice, "io_uring") == 0) {
        const int result = uring_open(&file->backend);
        if (result == 0)
            return 0;
        set_fallback(file, "no io_uring", strerror(-result));
    } else if (strcmp(choice, "threads") == 0) {
        set_fallback(file, "no io_uring", "LAPSEFS_IO=threads");
    } else {
        return error_set(error, -EINVAL, "LAPSEFS_IO=%s is unknown; use io_uring or threads",
                         choice);
    }
    const int result = threads_open(&file->backend);
    return result < 0 ? error_system(error, result, "cannot set up I/O on %s", path) : 0;
}

int dev_file_adopt(struct claim *claim, const char *path, struct dev **out, struct error *error)
{
    uint64_t bytes = 0;
    int result = claim_bytes(claim, &bytes);
    if (result < 0)
        return error_system(error, result, "cannot find the size of %s", path);
    /* Writing part of a sector would put its other blocks at the mercy of a power cut. */
    int sector_bytes = 0;
    if (claim->block_device && ioctl(claim->fd, BLKSSZGET, &sector_bytes) == 0 &&
        sector_bytes > BLOCK_BYTES)
        return error_set(error, -EINVAL, "%s has sectors of %d bytes; lapsefs needs at most %d",
                         path, sector_bytes, BLOCK_BYTES);

    struct file_dev *file = calloc(1, sizeof(*file));
    if (!file)
        return error_system(error, -ENOMEM, "cannot open %s", path);
    file->claim = *claim;
    result = start_backend(file, path, error);
    if (!file->backend) {
        free(file);
        return result;
    }
    file->backend->fd = claim->fd;
    file->backend->read_only = claim->read_only;
    file->room = claim->block_device || claim->read_only ? HOST_RESERVED : host_room_of(claim->fd);
    const bool direct = enable_direct(file);
    if (!direct)
        drop_cached_pages(claim->fd);
    (void)snprintf(file->mode, sizeof(file->mode), "%s, %s", file->backend->name,
                   direct ? "direct" : "buffered");
    file->dev = (struct dev){&FILE_OPS, bytes / BLOCK_BYTES, file->backend->event_fd, file->mode};
    claim->fd = claim->backing_fd = -1;
    *out = &file->dev;
    return 0;
}

int dev_file_open(const char *path, uint32_t flags, struct dev **out, struct error *error)
{
    struct claim claim;
    int result = claim_take(path, flags, &claim, error);
    if (result == 0)
        result = dev_file_adopt(&claim, path, out, error);
    claim_release(&claim);
    return result;
}

int dev_file_make_writable(struct dev *dev)
{
    struct file_dev *file = file_of(dev);
    struct claim *claim = &file->claim;
    const int direct = fcntl(claim->fd, F_GETFL) & O_DIRECT;
    const int result = claim_make_writable(claim);
    file->backend->fd = claim->fd;
    file->backend->read_only = claim->read_only;
    if (result == 0 && !claim->block_device)
        file->room = host_room_of(claim->fd);
    return fcntl(claim->fd, F_SETFL, direct) < 0 ? -errno : result;
}

int dev_file_stat(struct dev *dev, struct stat *status)
{
    return fstat(file_of(dev)->claim.fd, status) < 0 ? -errno : 0;
}

const char *dev_file_fallback(const struct dev *dev)
{
    const struct file_dev *file = (const struct file_dev *)dev;
    return file->fallback[0] ? file->fallback : NULL;
}

const char *dev_file_unreserved(const struct dev *dev)
{
    return host_room_cause(((const struct file_dev *)dev)->room);
}
