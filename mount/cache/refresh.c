#include "mount/cache/refresh.h"

#include "base/monotonic.h"
#include "base/result.h"
#include "base/util.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifndef SYS_cachestat
#define SYS_cachestat 451 /* Linux 6.5 */
#endif

enum {
    EVICT_PAUSE_US = 20,
    CACHESTAT_COUNTS = 5, /* the first is of the cached pages */
};

#define EVICT_AT_MOST_NS (100 * NS_PER_MS)

size_t refresh_tail_bytes(uint64_t from, uint64_t to)
{
    assert(from < to);
    const uint64_t page_bytes = (uint64_t)sysconf(_SC_PAGESIZE);
    return (size_t)min_u64(to - from, page_bytes - from % page_bytes);
}

void refresh_copy_overlap(const struct item *item, uint64_t item_offset, uint8_t *bytes,
                          uint64_t offset, size_t count)
{
    if (!item || !item_value(item))
        return;
    const uint64_t from = max_u64(offset, item_offset);
    const uint64_t to = min_u64(offset + count, item_offset + item->size);
    if (from < to)
        memcpy(bytes + (from - offset), item_value(item) + (from - item_offset), to - from);
}

static int set_nothing(int fd, const void *context)
{
    (void)context;
    return fchownat(fd, "", (uid_t)-1, (gid_t)-1, AT_EMPTY_PATH) < 0 ? -errno : 0;
}

int refresh_attributes(struct own_calls *calls, uint64_t node)
{
    return own_calls_run(calls, node, O_PATH, set_nothing, NULL);
}

static int write_whole(int fd, const void *bytes, size_t size, uint64_t offset)
{
    const ssize_t count = pwrite(fd, bytes, size, (off_t)offset);
    if (count < 0)
        return errno == ESTALE ? -E_BYTES_CHANGED : -errno;
    return (size_t)count == size ? 0 : -EIO;
}

/* A write beyond the kernel's size zeroes the rest of the page that holds that size, whatever a
 * reader has fetched into it. After a quick shrinking and regrowth the size can be anywhere. */
static bool would_leave_a_gap(int fd, const struct growth *growth)
{
    struct statx cached;
    if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE, &cached) < 0)
        return true;
    return cached.stx_size < growth->from ||
           (cached.stx_size > growth->from + growth->tail_bytes && cached.stx_size < growth->to);
}

/* The kernel has no pages beyond the old end, so the last byte stands for all of those. */
static int write_ends(int fd, const void *context)
{
    const struct growth *growth = context;
    if (would_leave_a_gap(fd, growth))
        return -E_BYTES_CHANGED;
    const int rc = write_whole(fd, growth->tail, growth->tail_bytes, growth->from);
    if (rc < 0 || growth->from + growth->tail_bytes == growth->to)
        return rc;
    return write_whole(fd, &growth->last_byte, 1, growth->to - 1);
}

int refresh_growth(struct own_calls *calls, uint64_t node, const struct growth *growth)
{
    /* Without O_NONBLOCK, opening would wait for the holder of a lease. */
    return own_calls_run(calls, node, O_WRONLY | O_NONBLOCK, write_ends, growth);
}

static int append(int fd, const void *context)
{
    const struct buffer *bytes = context;
    return write_whole(fd, bytes->bytes, bytes->size, 0);
}

int refresh_append(struct own_calls *calls, uint64_t node, const struct buffer *bytes)
{
    return own_calls_run(calls, node, O_WRONLY | O_APPEND | O_NONBLOCK, append, bytes);
}

static int evict(int fd, const void *context)
{
    const uint64_t range[] = {*(const uint64_t *)context, 0};
    const uint64_t deadline_ns = monotonic_ns() + EVICT_AT_MOST_NS;
    uint64_t counts[CACHESTAT_COUNTS];
    for (;;) {
        (void)posix_fadvise(fd, (off_t)range[0], 0, POSIX_FADV_DONTNEED);
        if (syscall(SYS_cachestat, fd, range, counts, 0) < 0)
            return -errno;
        if (counts[0] == 0 || monotonic_ns() >= deadline_ns)
            return counts[0] == 0 ? 0 : -EBUSY;
        (void)usleep(EVICT_PAUSE_US);
    }
}

int refresh_evict(struct own_calls *calls, uint64_t node, uint64_t offset)
{
    return own_calls_run(calls, node, O_RDONLY | O_NONBLOCK, evict, &offset);
}
