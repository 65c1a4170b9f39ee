/* Questions about a sleeping caller that the engine's thread must not put to the kernel itself.
 *
 * A process's memory may be mapped from this very store, and its paths lead through it. So the
 * answer can wait for the engine, and each question gets a thread. They are for rare calls.
 */
#ifndef MOUNT_CALLER_PROBE_H
#define MOUNT_CALLER_PROBE_H

#include "mount/process/watchdog.h"

#include <stdbool.h>
#include <stdint.h>

enum probe_kind {
    PROBE_WORD,   /* the `size` bytes at `address`, which are 4 or 8, as a number */
    PROBE_PATH,   /* whether the path at `address`, from `dir_fd`, leads to the inode */
    PROBE_MAPPED, /* whether any process can store to the inode through a shared mapping */
};

struct probe_question {
    enum probe_kind kind;
    pid_t pid;
    uint32_t uid; /* a path is walked with these two */
    uint32_t gid;
    uint64_t address;
    uint32_t size;
    int dir_fd;
    bool follows_link; /* at the path's end */
    dev_t device;
    uint64_t ino;
};

struct probe;

/* NULL if no thread can be had. */
struct probe *probe_start(const struct probe_question *question, const struct watchdog *watchdog);
/* -EBUSY: not yet. -ENODATA: it cannot be found out. */
int probe_answer(const struct probe *probe, uint64_t *answer);
/* Accepts NULL. A thread that is still at work frees it. */
void probe_release(struct probe *probe);

#endif
