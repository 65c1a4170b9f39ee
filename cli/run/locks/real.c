#include "cli/run/locks/real.h"

#include <assert.h>
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    PROC_PATH_BYTES = 32
};

/* With O_NONBLOCK, a lease that another holds gives EAGAIN and not a long wait. */
static int reopen(int fd, int access)
{
    char path[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    const int opened = open(path, access | O_NONBLOCK | O_CLOEXEC);
    return opened < 0 ? -errno : opened;
}

int real_file_reopen(int fd)
{
    const int opened = reopen(fd, O_RDONLY);
    return opened == -EACCES ? reopen(fd, O_WRONLY) : opened;
}

/* `fd` may be an error. */
static int take_over(struct real_file *file, int fd, const char *path)
{
    *file = (struct real_file){.fd = fd < 0 ? -1 : fd, .writer_fd = -1};
    if (fd < 0)
        return fd;
    file->path = strdup(path);
    if (file->path)
        return 0;
    real_file_close(file);
    return -ENOMEM;
}

int real_file_open(struct real_file *file, const char *path, dev_t device, uint64_t ino)
{
    *file = (struct real_file){.fd = -1, .writer_fd = -1};
    const int path_fd = open(path, O_PATH | O_NOFOLLOW | O_CLOEXEC);
    if (path_fd < 0)
        return errno == ENOENT || errno == ENOTDIR || errno == ELOOP ? -E_MOVED : -errno;
    struct stat found;
    const bool same = fstat(path_fd, &found) == 0 && found.st_dev == device && found.st_ino == ino;
    const int fd = same ? real_file_reopen(path_fd) : -E_MOVED;
    (void)close(path_fd);
    return take_over(file, fd, path);
}

int real_file_open_behind(struct real_file *file, int fd)
{
    char path[PROC_PATH_BYTES];
    char target[PATH_MAX] = "";
    (void)snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    (void)!readlink(path, target, sizeof(target) - 1); /* only messages need it */
    return take_over(file, real_file_reopen(fd), target);
}

void real_file_release_all(struct real_file *file)
{
    /* Unlock explicitly: closing would not, if a forked child has a copy of the descriptor. */
    (void)filelock_set(file->fd, (struct filelock){FILELOCK_FLOCK, FILELOCK_NONE}, 0);
    (void)filelock_set(file->fd, (struct filelock){FILELOCK_ALL_BYTES, FILELOCK_NONE}, 0);
    rangeset_clear(&file->shared);
    rangeset_clear(&file->exclusive);
}

void real_file_close(struct real_file *file)
{
    if (file->fd < 0)
        return;
    real_file_release_all(file);
    (void)close(file->fd);
    if (file->writer_fd >= 0)
        (void)close(file->writer_fd);
    free(file->path);
    *file = (struct real_file){.fd = -1, .writer_fd = -1};
}

static bool needs_writer(struct filelock lock)
{
    return lock.mode == FILELOCK_EXCLUSIVE && !filelock_is_flock(lock.range);
}

static int set(const struct real_file *file, struct filelock lock, uint32_t flags)
{
    return filelock_set(needs_writer(lock) ? file->writer_fd : file->fd, lock, flags);
}

/* Moves `rest` past the first part of it that is not held exclusively, and gives that part. */
static bool next_unowned(const struct real_file *file, struct key_range *rest,
                         struct key_range *part)
{
    if (key_less(rest->last, rest->first) || !rangeset_first_missing(&file->exclusive, *rest, part))
        return false;
    rest->first = key_after(part->last);
    return true;
}

static bool find_missing(const struct real_file *file, struct filelock lock,
                         struct filelock *missing)
{
    missing->mode = lock.mode;
    while (next_unowned(file, &lock.range, &missing->range)) {
        if (lock.mode == FILELOCK_EXCLUSIVE || !rangeset_covers(&file->shared, missing->range))
            return true;
    }
    return false;
}

bool real_file_holds(const struct real_file *file, struct filelock lock)
{
    struct filelock missing;
    return !find_missing(file, lock, &missing);
}

static int record(struct real_file *file, struct filelock lock)
{
    return rangeset_add(lock.mode == FILELOCK_SHARED ? &file->shared : &file->exclusive,
                        lock.range);
}

static bool is_bytes(void *context, struct key_range range)
{
    (void)context;
    return !filelock_is_flock(range);
}

int real_file_try(struct real_file *file, struct filelock lock, struct filelock *missing)
{
    assert(lock.mode != FILELOCK_NONE);
    if (needs_writer(lock) && file->writer_fd < 0) {
        const int fd = reopen(file->fd, O_WRONLY);
        if (fd < 0)
            return fd == -EAGAIN ? -ETXTBSY : fd;
        file->writer_fd = fd;
    }
    int rc = 0;
    while (rc == 0 && find_missing(file, lock, missing)) {
        rc = set(file, *missing, 0);
        if (rc == 0)
            rc = record(file, *missing);
    }
    /* flock(2) gives up a shared lock before it tries for the exclusive one. */
    if (rc < 0 && filelock_is_flock(lock.range))
        real_file_release_shared(file, is_bytes, NULL);
    return rc;
}

int real_file_wait(const struct real_file *file, struct filelock missing)
{
    return set(file, missing, FILELOCK_WAIT);
}

static bool cannot_restore(void *context, struct key_range range)
{
    return set(context, (struct filelock){range, FILELOCK_EXCLUSIVE}, 0) < 0;
}

int real_file_adopt(struct real_file *file, struct filelock missing)
{
    const bool weakened =
        missing.mode == FILELOCK_SHARED && rangeset_overlaps(&file->exclusive, missing.range);
    return weakened && rangeset_any(&file->exclusive, cannot_restore, file) ? -EAGAIN : 0;
}

struct release {
    struct real_file *file;
    bool (*keep)(void *context, struct key_range range);
    void *context;
    struct rangeset kept;
};

static bool release_one(void *context, struct key_range range)
{
    struct release *release = context;
    if (release->keep && release->keep(release->context, range) &&
        rangeset_add(&release->kept, range) == 0)
        return false;
    for (struct key_range part; next_unowned(release->file, &range, &part);)
        (void)set(release->file, (struct filelock){part, FILELOCK_NONE}, 0);
    return false;
}

void real_file_release_shared(struct real_file *file,
                              bool (*keep)(void *context, struct key_range range), void *context)
{
    struct release release = {file, keep, context, .kept.count = 0};
    (void)rangeset_any(&file->shared, release_one, &release);
    rangeset_clear(&file->shared);
    file->shared = release.kept;
}
