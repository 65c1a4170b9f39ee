/* A small process that lets a killed daemon die.
 *
 * A thread that is sending an invalidation waits, unkillably, for a caller that is waiting for the
 * daemon. If the daemon is killed just then, the thread would keep the connection and the device
 * open for ever. So such threads hold descriptors of their own and nothing else, and once the rest
 * of the daemon has gone, the watchdog fails every request until they have gone too.
 */
#ifndef MOUNT_PROCESS_WATCHDOG_H
#define MOUNT_PROCESS_WATCHDOG_H

#include <sys/types.h>

struct watchdog {
    pid_t pid; /* 0: there is none */
    int session_fd;
    int clone_fd;   /* of the connection, for the threads and the watchdog */
    int engine_fd;  /* a pipe that the engine's thread keeps open */
    int threads_fd; /* a pipe that every thread keeps open */
};

/* Call it before the process has threads or much memory. On failure there is no watchdog, and the
 * other calls do nothing. */
int watchdog_start(struct watchdog *watchdog, int session_fd);
void watchdog_stop(struct watchdog *watchdog);

/* Gives the calling thread its own descriptors: the connection, under the same number, and
 * `kept_fd`. */
void watchdog_cover_thread(const struct watchdog *watchdog, int kept_fd);
/* Closes one of those. ThreadSanitizer takes all threads' descriptors for one table, and would
 * report close() as a race with another thread's use of the same number. */
void watchdog_close_own(int fd);

#endif
