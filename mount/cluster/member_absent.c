/* What a build without libraft has in place of member.c. */
#include "mount/cluster/cluster.h"

#include <errno.h>

int cluster_open(struct server *server, struct cluster **out, struct error *error)
{
    (void)server;
    *out = NULL;
    return error_set(error, -EOPNOTSUPP,
                     "the store is a member of a cluster, and this lapsefs was built without "
                     "libraft; -o ro mounts its own copy");
}
