/* The real file behind one that a run locks, and the locks that the run holds on it.
 *
 * 1. The locks are the union of those of the run's processes, so a lock is never weakened.
 * 2. Those on bytes belong to this process, so that F_GETLK outside names it. Closing any
 *    descriptor of the file would release them all, so none is closed until the end.
 */
#ifndef CLI_RUN_LOCKS_REAL_H
#define CLI_RUN_LOCKS_REAL_H

#include "base/filelock.h"
#include "base/rangeset.h"
#include "base/result.h"

struct real_file {
    char *path;    /* absolute, as it was when the file was opened */
    int fd;        /* for reading, if the user may */
    int writer_fd; /* -1 until an exclusive lock on bytes needs it */
    struct rangeset shared;
    struct rangeset exclusive;
};

/* Whether a result says that the file is not where it was. The kernel gives ESTALE if the file is
 * removed during a call. */
static inline bool real_file_is_gone(int result)
{
    return result == -E_MOVED || result == -ESTALE;
}

/* -E_MOVED if the path does not lead to this inode. */
int real_file_open(struct real_file *file, const char *path, dev_t device, uint64_t ino);
/* The same for the file behind any descriptor, even one with O_PATH. */
int real_file_open_behind(struct real_file *file, int fd);
/* Releases its locks. */
void real_file_close(struct real_file *file);

bool real_file_holds(const struct real_file *file, struct filelock lock);

/* Takes what it lacks of the lock. After -EAGAIN, *missing is a part that another holds. */
int real_file_try(struct real_file *file, struct filelock lock, struct filelock *missing);

/* Waits for such a part, and uses only the descriptors. After a success, call real_file_adopt and
 * then real_file_try, which records it. */
int real_file_wait(const struct real_file *file, struct filelock missing);
/* -EAGAIN if the wait weakened a lock that was taken meanwhile, and another has come in. */
int real_file_adopt(struct real_file *file, struct filelock missing);

/* Releases each shared lock unless `keep`, which may be NULL, says otherwise. */
void real_file_release_shared(struct real_file *file,
                              bool (*keep)(void *context, struct key_range range), void *context);
void real_file_release_all(struct real_file *file);

/* Opens the file behind a descriptor anew, for reading if the user may and otherwise for writing.
 */
int real_file_reopen(int fd);

#endif
