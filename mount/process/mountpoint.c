#include "mount/process/mountpoint.h"

#include "base/subprocess.h"
#include "mount/process/helper.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/vfs.h>
#include <unistd.h>

#ifndef FUSE_SUPER_MAGIC /* in Linux's headers from 5.17 on */
#define FUSE_SUPER_MAGIC 0x65735546
#endif

#define FUSE_DEVICE "/dev/fuse"

enum {
    DEAD_MOUNTS_MAX = 16 /* on top of one another */
};

enum occupant {
    OCCUPANT_NONE,
    OCCUPANT_FOREIGN,
    OCCUPANT_OTHER_STORE,
    OCCUPANT_CLAIMED_STORE
};

int mountpoint_check_fuse(struct error *error)
{
    const int fd = open(FUSE_DEVICE, O_RDWR | O_CLOEXEC);
    if (fd >= 0) {
        (void)close(fd);
        return 0;
    }
    const int code = -errno;
    if (code == -ENOENT || code == -ENODEV || code == -ENXIO)
        return error_set(error, code,
                         FUSE_DEVICE " is missing; run 'modprobe fuse' as root, or start the "
                                     "container with '--device " FUSE_DEVICE
                                     " --cap-add SYS_ADMIN'");
    if (code == -EACCES || code == -EPERM)
        return error_set(error, code,
                         "no permission to use " FUSE_DEVICE "; mount as root, have root run "
                         "'chmod 666 " FUSE_DEVICE
                         "', or start the container with '--device " FUSE_DEVICE "'");
    return error_system(error, code, "cannot open " FUSE_DEVICE);
}

/* realpath(3) may look inside the directory, which a dead mount does not allow. */
int mountpoint_resolve(const char *dir, char absolute[PATH_MAX])
{
    const int fd = open(dir, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    char proc_path[32];
    (void)snprintf(proc_path, sizeof(proc_path), "/proc/self/fd/%d", fd);
    const ssize_t length = readlink(proc_path, absolute, PATH_MAX - 1);
    (void)close(fd);
    if (length < 0)
        return realpath(dir, absolute) ? 0 : -errno;
    absolute[length] = '\0';
    return 0;
}

/* What is mounted topmost at `path`. */
static enum occupant find_occupant(const char *path, const char *claimed)
{
    enum occupant occupant = OCCUPANT_NONE;
    FILE *table = setmntent("/proc/self/mounts", "re");
    if (!table)
        return occupant;
    char strings[4 * PATH_MAX];
    for (struct mntent entry; getmntent_r(table, &entry, strings, sizeof(strings));) {
        if (strcmp(entry.mnt_dir, path) != 0)
            continue;
        if (strcmp(entry.mnt_type, HELPER_MOUNT_TYPE) != 0)
            occupant = OCCUPANT_FOREIGN;
        else if (claimed && strcmp(entry.mnt_fsname, claimed) == 0)
            occupant = OCCUPANT_CLAIMED_STORE;
        else
            occupant = OCCUPANT_OTHER_STORE;
    }
    (void)endmntent(table);
    return occupant;
}

/* The kernel answers stat from its cache, but statfs always asks the daemon. If that is dying, the
 * call waits for the end and gets ECONNABORTED. */
static bool is_dead(const char *path, const char *claimed)
{
    struct statfs status;
    if (statfs(path, &status) < 0)
        return errno == ENOTCONN || errno == ECONNABORTED;
    /* Another user's private mount gives zeros without asking, dead or alive. */
    return status.f_type == FUSE_SUPER_MAGIC && status.f_blocks == 0 &&
           find_occupant(path, claimed) == OCCUPANT_CLAIMED_STORE;
}

/* Lazily, because programs may still hold files of the dead mount open. */
static void detach(const char *path)
{
    if (umount2(path, MNT_DETACH | UMOUNT_NOFOLLOW) < 0 && errno == EPERM)
        (void)subprocess_run((const char *const[]){"fusermount3", "-uzq", "--", path, NULL});
}

bool mountpoint_holds(const char *path, const char *device)
{
    return find_occupant(path, device) == OCCUPANT_CLAIMED_STORE;
}

bool mountpoint_is_taken(const char *path, const char *claimed)
{
    const enum occupant occupant = find_occupant(path, claimed);
    return occupant == OCCUPANT_FOREIGN || occupant == OCCUPANT_OTHER_STORE;
}

int mountpoint_prepare(const char *dir, const char *claimed, char path[PATH_MAX],
                       struct error *error)
{
    const int result = mountpoint_resolve(dir, path);
    if (result == -ENOENT)
        return error_set(error, result, "mount point %s does not exist; create it with mkdir", dir);
    if (result < 0)
        return error_system(error, result, "cannot mount on %s", dir);

    /* Only the next probe shows whether the unmount worked: another process may race it. */
    for (int cleared = 0; is_dead(path, claimed); cleared++) {
        const enum occupant occupant = find_occupant(path, claimed);
        if (occupant == OCCUPANT_FOREIGN || cleared == DEAD_MOUNTS_MAX)
            return error_set(error, -ENOTCONN,
                             "%s is held by a dead mount that is not ours to clear; its owner or "
                             "root can, with 'umount -l'",
                             path);
        if (occupant != OCCUPANT_NONE)
            detach(path);
    }
    return 0;
}
