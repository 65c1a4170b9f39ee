#include "cli/run/locks/files.h"

#include "base/textfile.h"
#include "base/util.h"
#include "include/lapsefs_ioctl.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum {
    PROC_PATH_BYTES = 48,
    STATUS_BYTES = 256 /* as far as Tgid */
};

/* A descriptor of a process in the run. */
struct descriptor {
    const struct intercepted *call;
    int path_fd;
    struct statx status;
};

/* The caller's own open file. Containers often forbid this, so it is the last resort. */
static int borrow(const struct intercepted *call)
{
    char status[STATUS_BYTES];
    const int rc = textfile_read(status, sizeof(status), "/proc/%d/status", call->thread);
    const char *line = rc == 0 ? strstr(status, "\nTgid:") : NULL;
    const int process =
        line ? (int)syscall(SYS_pidfd_open, strtol(line + strlen("\nTgid:"), NULL, 10), 0) : -1;
    if (process < 0)
        return -EACCES;
    const int fd = (int)syscall(SYS_pidfd_getfd, process, (int)call->arguments[0], 0);
    (void)close(process);
    return fd < 0 ? -EACCES : fd;
}

/* Tries the path that the file has in the run, and then the one that it had at first. */
static int open_real(const struct locked_files *files, const struct descriptor *descriptor,
                     const struct lapsefs_ioc_origin *origin, struct real_file *real)
{
    const uint64_t ino = descriptor->status.stx_ino;
    char path[PROC_PATH_BYTES];
    char target[2 * PATH_MAX] = "";
    (void)snprintf(path, sizeof(path), "/proc/self/fd/%d", descriptor->path_fd);
    int rc = readlink(path, target, sizeof(target) - 1) > 0
                 ? real_file_open(real, target, files->device, ino)
                 : -E_MOVED;
    if (rc < 0 && origin->path[0] != '\0') {
        (void)snprintf(target, sizeof(target), "%s/%s", files->root, origin->path);
        rc = real_file_open(real, target, files->device, ino);
    }
    return rc;
}

/* Leaves the slot's file NULL where there is no real one. */
static int add_file(struct locked_files *files, const struct descriptor *descriptor,
                    const struct lapsefs_ioc_origin *origin)
{
    const uint64_t ino = descriptor->status.stx_ino;
    struct idmap_slot *slot = idmap_ensure(&files->by_ino, ino);
    if (!slot || slot->pointer || (origin->flags & LAPSEFS_ORIGIN_NEW))
        return slot ? 0 : -ENOMEM;
    struct locked_file *file = malloc(sizeof(*file));
    int rc = -ENOMEM;
    if (file) {
        *file = (struct locked_file){.ino = ino, .view_fd = -1, .asked.first.lo = INT64_MAX};
        rc = open_real(files, descriptor, origin, &file->real);
    }
    if (rc == 0) {
        slot->pointer = file;
        return 0;
    }
    free(file);
    if (real_file_is_gone(rc) && files->read_only) /* a snapshot may hold what has gone since */
        return 0;
    idmap_remove(&files->by_ino, ino);
    return rc;
}

/* An inherited descriptor is of a real file, which real.h says that we must not close. */
static int add_foreign_mount(struct locked_files *files, uint64_t mount_id, int fd)
{
    struct idmap_slot *slot = idmap_ensure(&files->foreign_mounts, mount_id);
    if (slot)
        slot->number = (uint64_t)fd;
    return slot ? 0 : -ENOMEM;
}

static int ask_daemon(struct locked_files *files, const struct descriptor *descriptor,
                      struct locked_file **out)
{
    int fd = real_file_reopen(descriptor->path_fd);
    if (fd == -EACCES || fd == -EAGAIN)
        fd = borrow(descriptor->call);
    if (fd < 0)
        return fd == -ESTALE ? 0 : fd;
    struct lapsefs_ioc_origin origin = {.id = files->txn_id};
    int rc = ioctl(fd, LAPSEFS_IOC_ORIGIN, &origin) < 0 ? -errno : 0;
    /* Its transaction is over, or it is a nested run's, which asks for the lock in our view. */
    if (rc == -ESTALE || (rc == 0 && (origin.flags & LAPSEFS_ORIGIN_NESTED))) {
        (void)close(fd);
        return 0;
    }
    if (rc == -ESRCH || (rc == 0 && origin.id != files->txn_id))
        return add_foreign_mount(files, descriptor->status.stx_mnt_id, fd);
    if (rc == 0 && !idmap_ensure(&files->view_mounts, descriptor->status.stx_mnt_id))
        rc = -ENOMEM;
    if (rc == 0)
        rc = add_file(files, descriptor, &origin);
    *out = rc == 0 ? idmap_find(&files->by_ino, descriptor->status.stx_ino)->pointer : NULL;
    if (*out && (*out)->view_fd < 0)
        (*out)->view_fd = fd;
    else
        (void)close(fd);
    return rc;
}

static struct locked_file *open_foreign(const struct descriptor *descriptor, dev_t device)
{
    struct locked_file *file = malloc(sizeof(*file));
    if (file) {
        *file = (struct locked_file){
            .ino = descriptor->status.stx_ino, .view_fd = -1, .is_foreign = true, .device = device};
        if (real_file_open_behind(&file->real, descriptor->path_fd) == 0)
            return file;
    }
    free(file);
    return NULL;
}

/* A file that the user may not open is left to the kernel. So is a real file that the run also
 * locks through the view, since trying its lock would release those that we hold. */
static int find_foreign(struct locked_files *files, const struct descriptor *descriptor,
                        dev_t device, struct locked_file **out)
{
    const uint64_t ino = descriptor->status.stx_ino;
    if (device == files->device && idmap_find(&files->by_ino, ino))
        return 0;
    for (uint64_t id = (ino << 1 ^ (uint64_t)device << 40) | 1;; id += 2) {
        struct idmap_slot *slot = idmap_ensure(&files->foreign, id);
        if (!slot)
            return -ENOMEM;
        if (!slot->pointer)
            slot->pointer = open_foreign(descriptor, device);
        *out = slot->pointer;
        if (!*out)
            idmap_remove(&files->foreign, id);
        if (!*out || ((*out)->ino == ino && (*out)->device == device))
            return 0;
    }
}

static int find_in_view(struct locked_files *files, const struct descriptor *descriptor,
                        struct locked_file **out)
{
    const struct statx *status = &descriptor->status;
    const struct idmap_slot *slot = idmap_find(&files->by_ino, status->stx_ino);
    struct locked_file *known = slot ? slot->pointer : NULL;
    if (!slot || (known && known->view_fd < 0) ||
        !idmap_find(&files->view_mounts, status->stx_mnt_id))
        return ask_daemon(files, descriptor, out);
    *out = known;
    return 0;
}

static int identify(struct locked_files *files, const struct descriptor *descriptor,
                    struct locked_file **out)
{
    const struct statx *status = &descriptor->status;
    const dev_t device = makedev(status->stx_dev_major, status->stx_dev_minor);
    if (!(S_ISREG(status->stx_mode) || S_ISDIR(status->stx_mode)) ||
        !intercepted_is_waiting(descriptor->call))
        return 0;
    if (device == files->device && !idmap_find(&files->foreign_mounts, status->stx_mnt_id)) {
        const int rc = find_in_view(files, descriptor, out);
        if (rc < 0 || !idmap_find(&files->foreign_mounts, status->stx_mnt_id))
            return rc;
    }
    return find_foreign(files, descriptor, device, out);
}

int locked_files_find(struct locked_files *files, const struct intercepted *call, uint64_t *size,
                      struct locked_file **out)
{
    char path[PROC_PATH_BYTES];
    *out = NULL;
    (void)snprintf(path, sizeof(path), "/proc/%d/fd/%d", call->thread, (int)call->arguments[0]);
    struct descriptor descriptor = {call, .path_fd = open(path, O_PATH | O_CLOEXEC)};
    if (descriptor.path_fd < 0) /* with /proc in order, it is a bad descriptor */
        return errno == ENOENT && access("/proc/self", F_OK) == 0 ? 0 : -errno;
    int rc = 0;
    if (statx(descriptor.path_fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC,
              STATX_TYPE | STATX_INO | STATX_SIZE, &descriptor.status) == 0)
        rc = identify(files, &descriptor, out);
    *size = descriptor.status.stx_size;
    (void)close(descriptor.path_fd);
    return rc;
}

void locked_files_add_request(struct locked_files *files, struct locked_file *file,
                              struct filelock lock)
{
    if (!filelock_is_flock(lock.range))
        file->asked = filelock_bytes(min_u64(file->asked.first.lo, lock.range.first.lo),
                                     max_u64(file->asked.last.lo, lock.range.last.lo));
    if (lock.mode == FILELOCK_EXCLUSIVE && !files->outermost) {
        files->outermost = file;
        files->outermost_by_flock = filelock_is_flock(lock.range);
    }
}

struct locked_file *locked_files_next(const struct locked_files *files, struct idmap_slot **cursor)
{
    while ((*cursor = idmap_next(&files->by_ino, *cursor))) {
        if ((*cursor)->pointer)
            return (*cursor)->pointer;
    }
    return NULL;
}

static void forget_foreign(struct idmap *foreign)
{
    for (struct idmap_slot *slot = NULL; (slot = idmap_next(foreign, slot));) {
        struct locked_file *file = slot->pointer;
        real_file_close(&file->real);
        rangeset_clear(&file->was_shared);
        rangeset_clear(&file->was_exclusive);
        idmap_free(&file->askers);
        free(file);
    }
    idmap_free(foreign);
}

void locked_files_reset(struct locked_files *files)
{
    forget_foreign(&files->foreign);
    struct idmap kept = {0};
    struct idmap_slot *cursor = NULL;
    for (struct locked_file *file; (file = locked_files_next(files, &cursor));) {
        real_file_release_all(&file->real);
        rangeset_clear(&file->was_shared);
        if (file->view_fd >= 0)
            (void)close(file->view_fd);
        *file = (struct locked_file){file->ino, file->real, .view_fd = -1, .asked = file->asked};
        struct idmap_slot *slot = file == files->outermost ? idmap_ensure(&kept, file->ino) : NULL;
        if (slot) {
            slot->pointer = file;
            continue;
        }
        real_file_close(&file->real);
        free(file);
    }
    idmap_free(&files->by_ino);
    files->by_ino = kept;
    if (kept.count == 0)
        files->outermost = NULL;
    for (cursor = NULL; (cursor = idmap_next(&files->foreign_mounts, cursor));)
        (void)close((int)cursor->number);
    idmap_free(&files->foreign_mounts);
    idmap_free(&files->view_mounts);
}

void locked_files_free(struct locked_files *files)
{
    files->outermost = NULL;
    locked_files_reset(files);
}

bool locked_file_is_in_use(void *file, struct key_range range)
{
    const int fd = ((const struct locked_file *)file)->view_fd;
    const struct filelock lock = {range, FILELOCK_EXCLUSIVE};
    struct flock found;
    if (fd < 0)
        return false;
    if (!filelock_is_flock(range))
        return filelock_find_conflict(fd, lock, 0, &found) < 0 || found.l_type != F_UNLCK;
    /* flock(2) cannot test. Taking the lock disturbs nobody: the run's calls wait for us. */
    if (filelock_set(fd, lock, 0) < 0)
        return true;
    (void)filelock_set(fd, (struct filelock){range, FILELOCK_NONE}, 0);
    return false;
}

bool locked_file_was_mapped(const struct locked_file *file)
{
    struct lapsefs_ioc_origin origin = {.id = 0};
    (void)fsync(file->view_fd); /* has the kernel write the pages back */
    return ioctl(file->view_fd, LAPSEFS_IOC_ORIGIN, &origin) == 0 &&
           (origin.flags & LAPSEFS_ORIGIN_MAPPED);
}
