/* The kernel's advisory locks, of both families, as one type.
 *
 * A lock covers a range of keys: {0, offset} for the bytes that fcntl(2) locks, and one key of its
 * own for flock(2). So a struct rangeset holds the locks of one mode on one file.
 */
#ifndef BASE_FILELOCK_H
#define BASE_FILELOCK_H

#include "base/key.h"

#include <fcntl.h>
#include <sys/types.h>

enum filelock_mode {
    FILELOCK_NONE,
    FILELOCK_SHARED,
    FILELOCK_EXCLUSIVE
};

struct filelock {
    struct key_range range;
    enum filelock_mode mode;
};

enum filelock_flag {
    FILELOCK_WAIT = 1 << 0,
    FILELOCK_BY_DESCRIPTION = 1 << 1, /* bytes belong to the open file, and not to the process */
};

#define FILELOCK_FLOCK ((struct key_range){{1, 0}, {1, 0}})
#define FILELOCK_ALL_BYTES ((struct key_range){{0, 0}, {0, INT64_MAX}})

static inline struct key_range filelock_bytes(uint64_t first, uint64_t last)
{
    return (struct key_range){{0, first}, {0, last}};
}

static inline bool filelock_is_flock(struct key_range range)
{
    return range.first.hi != 0;
}

/* Takes the lock, or with FILELOCK_NONE releases it. -EAGAIN: another is in the way. */
int filelock_set(int fd, struct filelock lock, uint32_t flags);

/* Finds a lock on bytes that another holds in this one's way. Its l_type is F_UNLCK if none is. */
int filelock_find_conflict(int fd, struct filelock lock, uint32_t flags, struct flock *found);

/* A line of /proc/locks, or of /proc/PID/fdinfo after its "lock:". */
struct filelock_record {
    struct filelock lock;
    pid_t pid; /* -1 if it belongs to an open file */
    dev_t device;
    uint64_t ino;
};

/* False for a waiter, a lease, and whatever else is no lock that is held. It reads at most 255
 * bytes, which is twice the longest line. */
bool filelock_parse(const char *line, struct filelock_record *record);

#endif
