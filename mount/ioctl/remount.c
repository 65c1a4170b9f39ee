/* The ioctls of a remount: see process/remount.h. */
#include "mount/ioctl/ioctl.h"

#include "fs/private_ioctl.h"

#include <stdio.h>

int ioctl_options(struct upcall *upcall)
{
    struct private_ioc_options *options = IOCTL_ARGUMENT(upcall, struct private_ioc_options);
    (void)snprintf(options->list, sizeof(options->list), "%s", upcall->server->options.fixed);
    return 0;
}

/* A loss of changes is left for their writer's own fsync to report. */
int ioctl_remounted(struct upcall *upcall)
{
    mounts_expire(&upcall->server->mounts);
    upcall->request.needs_seq = upcall->server->fs.engine.own_seq;
    return 0;
}
