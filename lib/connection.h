/* Getting the descriptors of a new queue from the daemon, as LAPSEFS_IOC_QUEUE describes. */
#ifndef LIB_CONNECTION_H
#define LIB_CONNECTION_H

#include "lib/handle.h"

/* Each is -1 if it is not open. */
struct connection {
    int socket; /* the daemon's wake-ups come here, and its death closes it */
    int memory;
    int bell; /* an eventfd, which wakes the daemon */
};

/* Close it whatever the result. */
int connection_open(struct connection *connection, int fd, uint32_t depth, uint32_t bytes);
void connection_close(const struct connection *connection);

#endif
