#include "mount/process/second_mount.h"

#include "mount/process/helper.h"
#include "mount/process/mountpoint.h"
#include "mount/process/remount.h"

#include <errno.h>
#include <fcntl.h>
#include <libmount.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifndef MOUNT_ATTR_RDONLY /* before glibc 2.36 */
#include <linux/mount.h>
#endif

/* Another image may have been renamed to the path that the mount table shows. */
static bool has_device(const struct served *served, const char *device)
{
    struct private_ioc_device held;
    struct stat named;
    struct error ignored;
    if (served_ask(served, PRIVATE_IOC_DEVICE, &held, &ignored) < 0 || stat(device, &named) < 0)
        return false;
    return S_ISBLK(named.st_mode) ? held.rdev == named.st_rdev
                                  : held.dev == named.st_dev && held.ino == named.st_ino;
}

/* Whether the entry is a live mount of the whole store that nothing covers. */
static bool is_usable(struct libmnt_fs *entry, const char *device, struct served *served)
{
    struct error ignored;
    if (strcmp(mnt_fs_get_root(entry), "/") != 0 ||
        served_find(mnt_fs_get_target(entry), served, &ignored) < 0)
        return false;
    if (mnt_fs_get_id(served->entry) == mnt_fs_get_id(entry) && served->uid == 0 &&
        has_device(served, device))
        return true;
    served_release(served);
    return false;
}

static bool is_of(struct libmnt_fs *entry, const char *device)
{
    return mnt_fs_match_fstype(entry, HELPER_MOUNT_TYPE) && mnt_fs_streq_srcpath(entry, device);
}

static bool find_first(const char *device, const char *dir, struct served *served)
{
    struct libmnt_table *table = mnt_new_table_from_file("/proc/self/mountinfo");
    struct libmnt_iter *iterator = mnt_new_iter(MNT_ITER_BACKWARD);
    bool found = false;
    for (struct libmnt_fs *entry;
         !found && table && iterator && !mnt_table_next_fs(table, iterator, &entry);)
        found = is_of(entry, device) && !mnt_fs_streq_target(entry, dir) &&
                is_usable(entry, device, served);
    mnt_free_iter(iterator);
    mnt_unref_table(table);
    return found;
}

/* A crash leaves a dead mount on `dir`. A live one of this store is a mistake, or else its daemon
 * is dying and this is a restart. */
static int make_room(const char *device, const char *dir, struct error *error)
{
    char path[PATH_MAX];
    const int result = mountpoint_prepare(dir, NULL, path, error);
    return result == 0 && mountpoint_holds(path, device) ? -EBUSY : result;
}

/* The copy gets its flags before anyone can see it. Private, so that mounts made in one place do
 * not show in the other. */
static int copy_mount(const char *from, const char *to, const struct mount_options *wanted)
{
    struct mount_attr attributes = {
        .attr_clr = MOUNT_ATTR_RDONLY | MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV | MOUNT_ATTR_NOEXEC,
        .attr_set = (wanted->server.settings.read_only ? MOUNT_ATTR_RDONLY : 0) |
                    (wanted->suid ? 0 : MOUNT_ATTR_NOSUID) | (wanted->dev ? 0 : MOUNT_ATTR_NODEV) |
                    (wanted->exec ? 0 : MOUNT_ATTR_NOEXEC),
        .propagation = MS_PRIVATE,
    };
    const int fd = (int)syscall(SYS_open_tree, AT_FDCWD, from, OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC);
    if (fd < 0)
        return -errno;
    const bool done =
        syscall(SYS_mount_setattr, fd, "", AT_EMPTY_PATH, &attributes, sizeof(attributes)) == 0 &&
        syscall(SYS_move_mount, fd, "", AT_FDCWD, to, MOVE_MOUNT_F_EMPTY_PATH) == 0;
    const int result = done ? 0 : -errno;
    (void)close(fd);
    return result;
}

static int mount_beside(const struct arguments *arguments, const struct served *first,
                        const char *dir, struct mount_options *wanted, struct error *error)
{
    bool began_read_only;
    struct error reason;
    int result = remount_decide(arguments, first, wanted, &began_read_only, &reason);
    if (result == -EINVAL)
        return error_set(error, result, "%s is mounted on %s already, and %s",
                         mnt_fs_get_source(first->entry), first->dir, reason.text);
    const bool is_read_only = options_include(mnt_fs_get_fs_options(first->entry), "ro");
    if (result < 0 || is_read_only != wanted->server.settings.read_only)
        return -EBUSY;
    result = copy_mount(first->dir, dir, wanted);
    if (result == -ENOSYS) /* before Linux 5.12 */
        return -EBUSY;
    return result < 0 ? error_system(error, result, "cannot mount on %s", dir) : 0;
}

int second_mount(const struct arguments *arguments, const char *device, const char *dir,
                 struct error *error)
{
    struct served first;
    if (geteuid() != 0 || !find_first(device, dir, &first))
        return -EBUSY;
    struct mount_options wanted;
    options_init(&wanted, true);
    int result = make_room(device, dir, error);
    if (result == 0)
        result = mount_beside(arguments, &first, dir, &wanted, error);
    options_free(&wanted);
    served_release(&first);
    return result;
}
