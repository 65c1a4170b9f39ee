/* The name of an inode, for the thread that raises events: see cache/places.h. */
#include "mount/ioctl/ioctl.h"

#include "fs/private_ioctl.h"
#include "mount/upcall/stand_in.h"

#include <errno.h>
#include <stdio.h>

static int find_place(struct upcall *upcall, const struct fs_call *call)
{
    struct private_ioc_parent *step = IOCTL_ARGUMENT(upcall, struct private_ioc_parent);
    struct cache *cache = &upcall->server->cache;
    struct place place;
    bool searching = upcall->phase != 0;
    const int rc = places_find(&cache->places, &cache->nodes, call, step->ino, &searching, &place);
    upcall->phase = searching;
    if (rc < 0)
        return rc;
    step->ino = place.dir;
    (void)snprintf(step->path, sizeof(step->path), "%.*s", (int)place.name.length,
                   place.name.bytes);
    return 0;
}

int ioctl_place(struct upcall *upcall)
{
    if (!stand_in_is_caller(upcall))
        return -EPERM;
    if (IOCTL_ARGUMENT(upcall, struct private_ioc_parent)->ino == INODE_ROOT)
        return 0;
    upcall->target = (struct target){.ino = INODE_ROOT};
    return upcall_run(upcall, find_place);
}
