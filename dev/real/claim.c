#include "dev/real/claim.h"

#include "base/monotonic.h"
#include "base/util.h"
#include "dev/real/loop.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#define PATIENCE_NS (2 * NS_PER_S)
#define PAUSE_MIN_NS (50 * NS_PER_US)
#define PAUSE_MAX_NS (20 * NS_PER_MS)

static int lock(int fd, int kind)
{
    if (flock(fd, kind | LOCK_NB) == 0)
        return 0;
    /* NFS grants only a shared lock on a descriptor that cannot write. It still bars writers. */
    if (errno == EBADF && flock(fd, LOCK_SH | LOCK_NB) == 0)
        return 0;
    return errno == EWOULDBLOCK ? -EBUSY : -errno;
}

/* Loop devices over different parts of one file may be in use together, but not beside the file. */
static int lock_backing_file(struct claim *claim)
{
    bool whole = false;
    const int fd = loop_open_backing_file(claim->fd, &whole);
    if (fd < 0)
        return fd == -EBUSY ? fd : 0;
    claim->backing_fd = fd;
    struct stat status;
    return lock(fd,
                whole && fstat(fd, &status) == 0 && S_ISREG(status.st_mode) ? LOCK_EX : LOCK_SH);
}

/* O_EXCL has already kept other owners out. udev puts off a disk's events for as long as anyone has
 * an exclusive lock on it, while a shared one still keeps partitioning tools away. */
static int lock_block_device(struct claim *claim)
{
    char loop[PATH_MAX];
    const int result = loop_find_busy(claim->fd, loop) ? -EBUSY : lock(claim->fd, LOCK_SH);
    return result < 0 ? result : lock_backing_file(claim);
}

/* In a program started with its standard error closed, a message must not land in the store. */
static int open_above_standard_streams(const char *path, int flags)
{
    const int fd = open(path, flags | O_CLOEXEC);
    if (fd < 0 || fd > STDERR_FILENO)
        return fd < 0 ? -errno : fd;
    const int moved = fcntl(fd, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    const int result = moved < 0 ? -errno : moved;
    (void)close(fd);
    return result;
}

/* Such a block device opens for writing, and fails only at the first write. */
static bool is_write_protected(const struct claim *claim)
{
    int protected = 0;
    return claim->block_device && ioctl(claim->fd, BLKROGET, &protected) == 0 && protected;
}

static int try_claim(const char *path, bool shared, struct claim *claim)
{
    const int exclusive = claim->block_device && !shared ? O_EXCL : 0;
    const int fd =
        open_above_standard_streams(path, (claim->read_only ? O_RDONLY : O_RDWR) | exclusive);
    if (fd < 0)
        return fd;
    claim->fd = fd;
    if (shared)
        return 0;
    int result = claim->block_device ? lock_block_device(claim) : lock(claim->fd, LOCK_EX);
    if (result == 0 && !claim->read_only && is_write_protected(claim))
        result = -EROFS;
    if (result < 0)
        claim_release(claim);
    return result;
}

/* Pauses and returns true if what was busy is worth another try. Each pause is a small fraction of
 * the time waited so far, so that it adds little to a restart. */
static bool should_retry(int result, uint64_t start_ns)
{
    const uint64_t waited_ns = monotonic_ns() - start_ns;
    if (result != -EBUSY || waited_ns >= PATIENCE_NS)
        return false;
    const uint64_t pause_ns = min_u64(max_u64(waited_ns / 32, PAUSE_MIN_NS), PAUSE_MAX_NS);
    (void)nanosleep(&(struct timespec){.tv_nsec = (long)pause_ns}, NULL);
    return true;
}

/* A restart waits here for the killed daemon to exit. */
static int claim_with_retries(const char *path, uint32_t flags, struct claim *claim)
{
    const uint64_t start_ns = monotonic_ns();
    int result;
    do {
        result = try_claim(path, flags & DEV_FILE_SHARED, claim);
    } while (!(flags & DEV_FILE_AT_ONCE) && should_retry(result, start_ns));
    return result;
}

int claim_take(const char *path, uint32_t flags, struct claim *claim, struct error *error)
{
    *claim = (struct claim){
        .fd = -1,
        .backing_fd = -1,
        .read_only = flags & (DEV_FILE_READ_ONLY | DEV_FILE_SHARED),
    };
    /* Before opening: that would block on a FIFO, and can act on a character device. */
    struct stat status;
    if (stat(path, &status) < 0)
        return error_system(error, -errno, "cannot open %s", path);
    claim->block_device = S_ISBLK(status.st_mode);
    if (!claim->block_device && !S_ISREG(status.st_mode))
        return error_set(error, -ENOTBLK, "%s is %s an image file or a block device", path,
                         S_ISDIR(status.st_mode) ? "a directory, not" : "not");

    const int result = claim_with_retries(path, flags, claim);
    if (result == -EBUSY)
        return error_set(error, result,
                         "%s is busy: it is mounted or in use by another program; unmount it, or "
                         "wait for that program to finish",
                         path);
    if (result < 0)
        return error_system(error, result, "cannot open %s%s", path,
                            claim->read_only ? "" : " for writing");
    return 0;
}

static int reopen(int fd, int flags)
{
    char path[sizeof("/proc/self/fd/2147483647")];
    (void)snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    return open_above_standard_streams(path, flags);
}

/* A shared lock on both descriptors bridges the change. */
static int replace_descriptor(struct claim *claim, int fd)
{
    int result = lock(claim->fd, LOCK_SH);
    if (result == 0)
        result = lock(fd, LOCK_SH);
    (void)close(result == 0 ? claim->fd : fd);
    if (result == 0)
        claim->fd = fd;
    return result;
}

/* A conversion that fails has dropped the old lock. */
static int lock_exclusively(int fd)
{
    const uint64_t start_ns = monotonic_ns();
    int result;
    do {
        result = lock(fd, LOCK_EX);
        if (result < 0)
            (void)lock(fd, LOCK_SH);
    } while (should_retry(result, start_ns));
    return result;
}

/* Two descriptors cannot both have O_EXCL, so an exclusive lock on `fd` stands in for it. */
static int replace_block_device(struct claim *claim, int fd)
{
    (void)flock(claim->fd, LOCK_UN);
    const int result = lock_exclusively(fd);
    (void)close(result == 0 ? claim->fd : fd);
    if (result < 0) {
        (void)lock(claim->fd, LOCK_SH);
        return result;
    }
    claim->fd = fd;
    const uint64_t start_ns = monotonic_ns();
    do {
        fd = reopen(claim->fd, O_RDWR | O_EXCL);
    } while (should_retry(fd, start_ns));
    return fd < 0 ? fd : replace_descriptor(claim, fd);
}

static int replace_image(struct claim *claim, int fd)
{
    const int result = replace_descriptor(claim, fd);
    return result < 0 ? result : lock_exclusively(claim->fd);
}

/* The claim must end up on the descriptor that writes, for its writes in flight to keep it. */
int claim_make_writable(struct claim *claim)
{
    if (!claim->read_only)
        return 0;
    const int fd = is_write_protected(claim) ? -EROFS : reopen(claim->fd, O_RDWR);
    if (fd < 0)
        return fd;
    const int result = (claim->block_device ? replace_block_device : replace_image)(claim, fd);
    claim->read_only = result < 0;
    return result;
}

int claim_bytes(const struct claim *claim, uint64_t *bytes)
{
    const off_t end = lseek(claim->fd, 0, SEEK_END);
    if (end < 0)
        return -errno;
    *bytes = (uint64_t)end;
    return 0;
}

void claim_release(struct claim *claim)
{
    if (claim->backing_fd >= 0)
        (void)close(claim->backing_fd);
    if (claim->fd >= 0)
        (void)close(claim->fd);
    claim->fd = claim->backing_fd = -1;
}
