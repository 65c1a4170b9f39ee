/* What a reply waits for, and the requests that do nothing but wait: fsync, SYNC and WAIT. */
#ifndef MOUNT_DURABILITY_H
#define MOUNT_DURABILITY_H

#include <stdint.h>

struct server;

/* Those that wait for this commit, or a later one, to be durable will get EIO. */
void durability_fail_waiters(struct server *server, uint64_t seq);

#endif
