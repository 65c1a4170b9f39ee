/* Loads member.c and repl/, which are built as a module so that only a member maps libraft and
 * OpenSSL: they would more than double the time that the daemon takes to reach main().
 *
 * The module calls back into the daemon and shares its structures, so the two come from one build.
 */
#include "mount/cluster/cluster.h"

#include <dlfcn.h>
#include <errno.h>

/* The same in the build folder and under any prefix. */
#define MODULE_PATH "$ORIGIN/../lib/lapsefs/cluster.so"

int cluster_open(struct server *server, struct cluster **out, struct error *error)
{
    void *module = dlopen(MODULE_PATH, RTLD_NOW);
    __typeof__(cluster_open) *open_member = module ? dlsym(module, "cluster_open") : NULL;
    if (!open_member)
        return error_set(
            error, -ELIBACC,
            "the store is a member of a cluster, and replication cannot be loaded: %s; "
            "install lapsefs again, or use -o ro to mount its own copy",
            dlerror());
    return open_member(server, out, error);
}
