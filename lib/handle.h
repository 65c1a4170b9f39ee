/* What the library's files share. */
#ifndef LIB_HANDLE_H
#define LIB_HANDLE_H

#include "include/lapsefs.h"

#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <unistd.h>

#define HANDLE_NOSYMFOLLOW 0x2000 /* in statfs's f_flags; not every libc has a name for it */
#define HANDLE_FLAGS (LAPSEFS_READ_ONLY | LAPSEFS_LOCKING | LAPSEFS_NOSYNC)

struct lapsefs {
    int fd;
    atomic_int writer_fd; /* -1 until something needs it; then it never changes */
    atomic_bool follows;  /* the mount has been seen to allow symbolic links */
};

struct lapsefs_txn {
    int view_fd; /* also the handle that keeps the transaction alive */
    uint64_t id;
};

/* The argument of BUFFER_PUT and BUFFER_GET, at its largest. */
struct handle_chunk {
    struct lapsefs_ioc_buffer header;
    unsigned char bytes[LAPSEFS_IOC_SIZE_MAX - sizeof(struct lapsefs_ioc_buffer)];
};

/* The call that a daemon dies under gets ECONNABORTED from the kernel, and later ones ENOTCONN. */
static inline int handle_error(void)
{
    return errno == ECONNABORTED ? -ENOTCONN : -errno;
}

static inline int handle_open(int dirfd, const char *path)
{
    int fd = openat(dirfd, path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return fd < 0 ? handle_error() : fd;
}

static inline int handle_call(int fd, unsigned long request, void *argument)
{
    return ioctl(fd, request, argument) < 0 ? handle_error() : 0;
}

/* The daemon sees a write through a mapping only when the kernel writes the page back. This forces
 * the write-back, and waits for no device. An error is for the page's owner. */
static inline void handle_write_back(int fd)
{
    (void)syscall(SYS_syncfs, fd, LAPSEFS_SYNCFS_PAGES_ONLY);
}

/* Whether the mount is known to allow symbolic links. It costs a request. */
static inline bool handle_follows_links(int fd)
{
    struct statfs mount;
    return fstatfs(fd, &mount) == 0 && !(mount.f_flags & HANDLE_NOSYMFOLLOW);
}

/* A new descriptor that proves write access. */
static inline int handle_open_writer(struct lapsefs *store, mode_t options)
{
    /* Asked now and not at open, because the caller may have changed user since. */
    struct lapsefs_ioc_info info;
    int result = lapsefs_info(store, &info);
    if (result < 0)
        return result;
    char path[sizeof(info.control) + sizeof("/" LAPSEFS_WRITER_NAME)];
    (void)snprintf(path, sizeof(path), "%.*s/" LAPSEFS_WRITER_NAME, (int)sizeof(info.control),
                   info.control);
    int fd = openat(store->fd, path, O_CREAT | O_RDWR | O_CLOEXEC, 0600 | options);
    return fd < 0 ? handle_error() : fd;
}

/* The store's cached writer. The daemon knows the umask only as of its opening. */
static inline int handle_writer(struct lapsefs *store)
{
    int kept = atomic_load(&store->writer_fd);
    if (kept >= 0)
        return kept;
    int fd = handle_open_writer(store, LAPSEFS_WRITER_NO_UMASK);
    if (fd < 0 || atomic_compare_exchange_strong(&store->writer_fd, &kept, fd))
        return fd;
    (void)close(fd);
    return kept;
}

/* Fills the chunk with as much as it takes of the `length` bytes at `offset` of the buffer. */
static inline int handle_get(int fd, struct handle_chunk *chunk, uint64_t offset, uint64_t length)
{
    size_t count = length < sizeof(chunk->bytes) ? (size_t)length : sizeof(chunk->bytes);
    chunk->header = (struct lapsefs_ioc_buffer){.offset = offset, .length = count};
    int result = handle_call(fd, LAPSEFS_IOC_BUFFER_GET(sizeof(chunk->header) + count), chunk);
    return result == 0 && chunk->header.length != count ? -EPROTO : result;
}

#endif
