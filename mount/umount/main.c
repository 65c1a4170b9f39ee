/* umount.lapsefs: makes the store durable, unmounts it, and waits until its device is free. */
#include "base/monotonic.h"
#include "base/subprocess.h"
#include "base/usage.h"
#include "mount/process/helper.h"
#include "mount/umount/departure.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <lapsefs_ioctl.h>
#include <libmount/libmount.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <unistd.h>

enum {
    RETRY_PAUSE_US = 100
};

#define REPLICA_RETRY_NS (1500 * NS_PER_MS)

static const char HELP[] =
    "Usage: umount.lapsefs [-lfnrv] DIR|DEVICE\n"
    "Unmount a lapsefs store, and return once all is durable and its device is free.\n"
    "\n"
    "  -l, --lazy        detach it even if it is busy; the daemon stays until the last user goes\n"
    "  -f, --force       cut off a daemon that does not answer, without a sync (root only)\n"
    "  -r, --read-only   if it is busy, make the mount read-only instead (root only)\n"
    "  -n, --no-mtab     do not update the table that mount(8) keeps\n"
    "  -v, --verbose     say what was unmounted\n"
    "  -t, --types TYPE  ignored; umount(8) passes it\n"
    "  -h, --help        print this help\n"
    "  -V, --version     print the version\n";

static const struct option LONG_OPTIONS[] = {
    {"lazy", no_argument, NULL, 'l'},
    {"force", no_argument, NULL, 'f'},
    {"read-only", no_argument, NULL, 'r'},
    {"no-mtab", no_argument, NULL, 'n'},
    {"verbose", no_argument, NULL, 'v'},
    {"types", required_argument, NULL, 't'},
    {"help", no_argument, NULL, 'h'},
    {"version", no_argument, NULL, 'V'},
    {0},
};

/* Puts the flags into `context`, and returns the operand. */
static char *parse_arguments(int argc, char **argv, struct libmnt_context *context)
{
    (void)unsetenv("POSIXLY_CORRECT"); /* umount(8) puts the flags last */
    argv[0] = program_invocation_short_name;
    for (int flag; (flag = getopt_long(argc, argv, "lfrnvt:hV", LONG_OPTIONS, NULL)) != -1;) {
        if (flag == 'h')
            usage_exit_help(HELP);
        if (flag == 'V')
            usage_exit_version("umount.lapsefs");
        if (flag != 't' && mnt_context_helper_setopt(context, flag, NULL) != 0)
            usage_exit_hint();
    }
    if (optind == argc)
        usage_exit_mistake("no DIR was given");
    if (optind + 1 < argc)
        usage_exit_mistake("unexpected argument '%s'; give one DIR", argv[optind + 1]);
    /* With a slash at its end, resolving the name would look inside a mount that may be dead. */
    char *name = argv[optind];
    for (size_t length = strlen(name); length > 1 && name[length - 1] == '/';)
        name[--length] = '\0';
    return name;
}

static struct libmnt_fs *find_mount(struct libmnt_table *table, const char *name)
{
    char *path = mnt_resolve_path(name, NULL);
    struct libmnt_fs *mount = mnt_table_find_target(table, path, MNT_ITER_BACKWARD);
    if (!mount && (mount = mnt_table_find_srcpath(table, path, MNT_ITER_BACKWARD)) &&
        mount != mnt_table_find_target(table, mnt_fs_get_target(mount), MNT_ITER_BACKWARD)) {
        warnx("%s has another mount on top of it; unmount that first", mnt_fs_get_target(mount));
        mount = NULL;
    } else if (!mount) {
        warnx("%s is not mounted; 'findmnt -t " HELPER_MOUNT_TYPE "' lists the stores that are",
              name);
    } else if (strcmp(mnt_fs_get_fstype(mount), HELPER_MOUNT_TYPE) != 0) {
        warnx("%s is not a lapsefs mount but %s; use umount", name, mnt_fs_get_fstype(mount));
        mount = NULL;
    }
    free(path);
    return mount;
}

/* A bind mount, or the live mount of a device whose dead one is being removed. */
static int is_sibling(struct libmnt_fs *other, void *mount)
{
    return other != mount && mnt_fs_streq_srcpath(other, mnt_fs_get_srcpath(mount));
}

static bool has_sibling(struct libmnt_table *table, struct libmnt_fs *mount)
{
    struct libmnt_fs *sibling = NULL;
    struct libmnt_iter *iterator = mnt_new_iter(MNT_ITER_FORWARD);
    const bool found =
        iterator && mnt_table_find_next_fs(table, iterator, is_sibling, mount, &sibling) == 0;
    mnt_free_iter(iterator);
    return found;
}

/* False if changes may have been lost. A mount that is dead or shut down has nothing left to sync,
 * and one that does not let us in is synced by its daemon on the way out. */
static bool sync_store(const char *dir, struct lapsefs_ioc_info *info)
{
    const int fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return true;
    (void)ioctl(fd, LAPSEFS_IOC_INFO, info);
    const bool synced = TEMP_FAILURE_RETRY(ioctl(fd, LAPSEFS_IOC_SYNC)) == 0 || errno == ENOTCONN ||
                        errno == ESHUTDOWN;
    if (!synced)
        warn("%s: the latest changes may be lost (the daemon's log says why); cannot sync", dir);
    (void)close(fd);
    return synced;
}

static bool unmount_as_user(const char *dir, bool lazy, bool quiet)
{
    const char *flags = lazy ? "-uz" : quiet ? "-uq" : "-u";
    const int status = subprocess_run((const char *const[]){"fusermount3", flags, "--", dir, NULL});
    if (quiet)
        return status == 0;
    if (status < 0)
        warnx("cannot run fusermount3: %s; install the fuse3 package", strerror(-status));
    else if (status > 0)
        warnx("cannot unmount %s: it must be your own mount, and not busy unless -l is given", dir);
    return status == 0;
}

static bool try_unmount(struct libmnt_context *context, const char *dir, bool quiet)
{
    if (geteuid() != 0)
        return unmount_as_user(dir, mnt_context_is_lazy(context), quiet);
    (void)mnt_context_reset_status(context);
    int result = mnt_context_set_target(context, dir);
    if (result == 0)
        result = mnt_context_disable_canonicalize(context, 1);
    if (result == 0)
        result = mnt_context_umount(context);
    if (mnt_context_syscall_called(context) && mnt_context_get_status(context) == 1)
        return true;
    if (quiet)
        return false;
    char reason[256] = "";
    (void)mnt_context_get_excode(context, result, reason, sizeof(reason));
    if (mnt_context_get_syscall_errno(context) == EBUSY)
        warnx("%s is busy; stop what uses it ('fuser -vm' lists that), or detach it with -l", dir);
    else
        warnx("cannot unmount %s: %s", dir, reason);
    return false;
}

/* A replica's daemon uses its own mount for a moment at some commits: see refresh.h. */
static bool unmount(struct libmnt_context *context, const char *dir, bool may_be_replica)
{
    const uint64_t until_ns = may_be_replica ? monotonic_ns() + REPLICA_RETRY_NS : 0;
    while (monotonic_ns() < until_ns) {
        if (try_unmount(context, dir, true))
            return true;
        (void)usleep(RETRY_PAUSE_US);
    }
    return try_unmount(context, dir, false);
}

/* Whether -r has left the mount in place. */
static bool became_read_only(struct libmnt_context *context)
{
    unsigned long flags = 0;
    return mnt_context_get_mflags(context, &flags) == 0 && (flags & MS_REMOUNT);
}

static bool release(struct libmnt_context *context, struct libmnt_table *table,
                    struct libmnt_fs *mount)
{
    const char *dir = mnt_fs_get_target(mount);
    const char *device = mnt_fs_get_source(mount);
    struct lapsefs_ioc_info info = {0};
    const bool synced = mnt_context_is_force(context) || sync_store(dir, &info);

    struct departure departure;
    departure_watch(&departure, dir, info.pid);
    const bool unmounted = unmount(context, dir, info.flags & LAPSEFS_INFO_READ_ONLY);
    if (unmounted && became_read_only(context)) {
        warnx("%s is busy, so it was made read-only instead", dir);
    } else if (unmounted) {
        const bool likely_last = !mnt_context_is_lazy(context) && !has_sibling(table, mount);
        if (!departure_wait(&departure, device, likely_last) && likely_last)
            warnx("%s is unmounted, but %s is still in use, perhaps in another mount namespace",
                  dir, device);
        else if (mnt_context_is_verbose(context))
            warnx("%s is unmounted from %s", device, dir);
    }
    departure_close(&departure);
    return synced && unmounted;
}

int main(int argc, char **argv)
{
    (void)signal(SIGCHLD, SIG_DFL); /* if ignored, fusermount3's status could not be had */
    struct libmnt_context *context = mnt_new_context();
    if (!context || mnt_context_init_helper(context, MNT_ACT_UMOUNT, 0) != 0)
        errx(HELPER_EXIT_SYSTEM, "out of memory");
    const char *name = parse_arguments(argc, argv, context);
    struct libmnt_table *table = mnt_new_table_from_file("/proc/self/mountinfo");
    if (!table)
        err(HELPER_EXIT_SYSTEM, "cannot read /proc/self/mountinfo");

    struct libmnt_fs *mount = find_mount(table, name);
    const bool done = mount && release(context, table, mount);
    mnt_unref_table(table);
    mnt_free_context(context);
    return done ? EXIT_SUCCESS : HELPER_EXIT_FAILURE;
}
