/* The part of `lapsefs cluster` that needs replication built in. */
#ifndef CLI_CLUSTER_CLUSTER_H
#define CLI_CLUSTER_CLUSTER_H

#include "base/error.h"

#include <stdbool.h>

struct cluster_candidate {
    const char *device;
    const char *address;
    const char *peer; /* NULL: it founds a cluster */
    const char *key_path;
    bool force; /* the address need not be this machine's */
};

int cluster_keygen(const char *path, struct error *error);
int cluster_enrol(const struct cluster_candidate *candidate, struct error *error);

#endif
