/* What a build without libraft has in place of cluster.c. */
#include "cli/cluster/cluster.h"

#include <errno.h>

static int refuse(struct error *error)
{
    return error_set(error, -EOPNOTSUPP,
                     "this lapsefs was built without libraft, so it has no clusters; install "
                     "libraft 0.22 or later and build it with 'make CLUSTER=yes'");
}

int cluster_keygen(const char *path, struct error *error)
{
    (void)path;
    return refuse(error);
}

int cluster_enrol(const struct cluster_candidate *candidate, struct error *error)
{
    (void)candidate;
    return refuse(error);
}
