/* What a queue shares with its client: the memory, and a way for each to wake the other.
 *
 * The client must not be able to make the engine's thread wait. So the daemon never reads the
 * eventfd or the socket, through which it could be sent descriptors that are slow to close, and the
 * memory cannot shrink.
 */
#ifndef MOUNT_QUEUE_LINK_H
#define MOUNT_QUEUE_LINK_H

#include "include/lapsefs_ioctl.h"

#include <stdbool.h>
#include <sys/types.h>

struct link {
    void *memory; /* NULL: not mapped */
    uint32_t bytes;
    int socket; /* hangs up when the client has closed the queue or died */
    int bell;   /* has an edge when the client wakes the daemon */
};

/* Connects to the thread `pid`, and fills in the cookie. Close it whatever the result. */
int link_open(struct link *link, pid_t pid, struct lapsefs_ioc_queue *request);
void link_wake_client(const struct link *link);
/* As of now, which takes a system call. */
bool link_has_lost_client(const struct link *link);
/* Closes the descriptors, which the client takes for the daemon's death. The memory stays. */
void link_hang_up(struct link *link);
void link_close(struct link *link);

#endif
