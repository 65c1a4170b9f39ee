/* The daemon as a member of a cluster. A single node has no struct cluster, and pays one test of a
 * pointer. A build without libraft has member_absent.c in place of member.c. */
#ifndef MOUNT_CLUSTER_CLUSTER_H
#define MOUNT_CLUSTER_CLUSTER_H

#include "base/buffer.h"
#include "base/error.h"
#include "lapsefs_ioctl.h"

#include <stdbool.h>

struct server;

struct cluster {
    int event_fd;  /* readable when `poll` has work */
    bool complete; /* it is not fetching segments */
    bool done;     /* the server is stopping, and need wait no longer for a majority */

    void (*poll)(struct cluster *cluster);
    /* Returns when it is next due. */
    uint64_t (*step)(struct cluster *cluster);
    /* Adds `role` and the other status keys of a member. */
    int (*report)(struct cluster *cluster, struct buffer *out);
    int (*list_members)(struct cluster *cluster, struct buffer *out);
    /* *deadline_ns starts as 0. */
    int (*order)(struct cluster *cluster, const struct lapsefs_ioc_order *order,
                 uint64_t *deadline_ns);
    /* As repl_upgrade. */
    int (*upgrade)(struct cluster *cluster, uint64_t *deadline_ns, char *address);
    /* Whether this number, which is durable here, belongs to no commit that lasted. */
    bool (*is_lost)(struct cluster *cluster, uint64_t commit);
    /* Stops talking to the others. The store can still be checkpointed. */
    void (*leave)(struct cluster *cluster);
    void (*close)(struct cluster *cluster);
};

/* For a store that is a member, and is mounted for writing. */
int cluster_open(struct server *server, struct cluster **out, struct error *error);

#endif
