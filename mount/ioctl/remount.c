/* The ioctls of a remount: see process/remount.h. */
#include "mount/ioctl/ioctl.h"

#include "dev/real/file.h"
#include "dev/real/host.h"
#include "fs/private_ioctl.h"

#include <errno.h>
#include <stdio.h>

int ioctl_options(struct upcall *upcall)
{
    struct private_ioc_options *options = IOCTL_ARGUMENT(upcall, struct private_ioc_options);
    (void)snprintf(options->list, sizeof(options->list), "%s", upcall->server->options.fixed);
    return 0;
}

int ioctl_device(struct upcall *upcall)
{
    struct stat status;
    const int rc = dev_file_stat(engine_dev(&upcall->server->fs.engine), &status);
    if (rc == 0)
        *IOCTL_ARGUMENT(upcall, struct private_ioc_device) =
            (struct private_ioc_device){status.st_dev, status.st_ino, status.st_rdev};
    return rc;
}

static int make_writable(struct fs *fs, struct error *error)
{
    struct volume *volume = &fs->engine.volume;
    if (engine_is_enrolled(&fs->engine))
        return error_set(error, -EROFS,
                         "a member that is mounted read-only stays apart from its cluster; "
                         "unmount it and mount it again");
    volume_drain(volume);
    int rc = dev_file_make_writable(volume->dev);
    if (rc < 0)
        return error_system(error, rc, "cannot open its device for writing");
    rc = engine_make_writable(&fs->engine, error);
    if (rc < 0)
        return rc;
    reaper_rescan(&fs->reaper);
    if (dev_file_unreserved(volume->dev))
        volume_report(volume, HOST_ROOM_WARNING, dev_file_unreserved(volume->dev));
    return 0;
}

int ioctl_writable(struct upcall *upcall)
{
    struct private_ioc_writable *answer = IOCTL_ARGUMENT(upcall, struct private_ioc_writable);
    struct fs *fs = &upcall->server->fs;
    struct error error;
    if (!upcall_rules_mount(upcall))
        return -EPERM;
    if (engine_is_read_only(&fs->engine) && make_writable(fs, &error) < 0)
        (void)snprintf(answer->refusal, sizeof(answer->refusal), "%s", error.text);
    return 0;
}

/* A loss of changes is left for their writer's own fsync to report. */
int ioctl_remounted(struct upcall *upcall)
{
    mounts_expire(&upcall->server->mounts);
    upcall->request.needs_seq = upcall->server->fs.engine.own_seq;
    return 0;
}
