#include "mount/cache/own_mount.h"

#include "fs/inode.h"
#include "fs/private_ioctl.h"
#include "mount/process/helper.h"
#include "mount/process/watchdog.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/openat2.h>
#include <mntent.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum {
    HANDLE_TYPE = 0x81, /* the kernel's FILEID_INO64_GEN */
    HANDLE_WORDS = 3,
    NAME_BYTES = 64,
    DESCRIPTORS_MAX = 4096, /* that are tried of one process */
};

/* A node's id, the high half first, and its generation. */
union node_handle {
    struct file_handle handle;
    uint8_t room[sizeof(struct file_handle) + HANDLE_WORDS * sizeof(uint32_t)];
};

/* 0 if it is not known. */
static dev_t device_of(int fd, const char *path)
{
    struct statx status;
    if (statx(fd, path, AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &status) < 0)
        return 0;
    return makedev(status.stx_dev_major, status.stx_dev_minor);
}

void own_mount_init(struct own_mount *mount, const char *dir)
{
    (void)snprintf(mount->dir, sizeof(mount->dir), "%s", dir);
    mount->device = device_of(AT_FDCWD, dir);
}

uint64_t own_mount_node_at(const struct own_mount *mount, int at_fd, const char *path)
{
    uint32_t words[HANDLE_WORDS];
    union node_handle as = {.handle.handle_bytes = sizeof(words)};
    int mount_id;
    if (device_of(at_fd, path) != mount->device ||
        name_to_handle_at(at_fd, path, &as.handle, &mount_id, AT_SYMLINK_FOLLOW) < 0)
        return 0;
    memcpy(words, as.room + sizeof(as.handle), sizeof(words));
    return (uint64_t)words[0] << 32 | words[1];
}

/* -1 unless the path leads to a directory of this store. */
static int open_directory(const struct own_mount *mount, int at_fd, const char *path)
{
    const int fd = openat(at_fd, path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0 || (mount->device != 0 && device_of(fd, "") == mount->device))
        return fd;
    watchdog_close_own(fd);
    return -1;
}

/* The same, where it takes writes and ".lapsefs" resolves, as it does not in an ended view. */
static int open_usable(const struct own_mount *mount, int at_fd, const char *path)
{
    struct statvfs status;
    const int fd = open_directory(mount, at_fd, path);
    if (fd < 0 || (device_of(fd, LAPSEFS_HIDDEN_NAME) == mount->device &&
                   fstatvfs(fd, &status) == 0 && !(status.f_flag & ST_RDONLY)))
        return fd;
    watchdog_close_own(fd);
    return -1;
}

static int search_mounts(const struct own_mount *mount)
{
    FILE *table = setmntent("/proc/self/mounts", "re");
    if (!table)
        return -1;
    int fd = -1;
    char strings[4 * PATH_MAX];
    for (struct mntent entry; fd < 0 && getmntent_r(table, &entry, strings, sizeof(strings));) {
        if (strcmp(entry.mnt_type, HELPER_MOUNT_TYPE) == 0 && !hasmntopt(&entry, MNTOPT_RO))
            fd = open_usable(mount, AT_FDCWD, entry.mnt_dir);
    }
    (void)endmntent(table);
    return fd;
}

static int search_descriptors(const struct own_mount *mount, pid_t pid)
{
    char path[NAME_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/%d/fd", pid);
    DIR *descriptors = pid > 0 ? opendir(path) : NULL;
    if (!descriptors)
        return -1;
    int fd = -1;
    const struct dirent *entry;
    for (uint32_t i = 0; fd < 0 && i < DESCRIPTORS_MAX && (entry = readdir(descriptors)); i++)
        fd = open_usable(mount, dirfd(descriptors), entry->d_name);
    (void)closedir(descriptors);
    return fd;
}

/* Returns whether it has found another directory. It looks only once. */
static bool search(struct own_calls *calls)
{
    if (calls->searched)
        return false;
    calls->searched = true;
    int fd = search_mounts(calls->mount);
    if (fd < 0)
        fd = search_descriptors(calls->mount, calls->committer);
    if (fd < 0)
        return false;
    own_calls_end(calls);
    calls->dir_fd = fd;
    return true;
}

static int open_by_handle_in(int dir_fd, uint64_t node, int flags)
{
    uint64_t generation = node;
    if (ioctl(dir_fd, PRIVATE_IOC_GENERATION, &generation) < 0)
        return -errno;
    const uint32_t words[HANDLE_WORDS] = {(uint32_t)(node >> 32), (uint32_t)node,
                                          (uint32_t)generation};
    union node_handle as = {.handle = {.handle_bytes = sizeof(words), .handle_type = HANDLE_TYPE}};
    memcpy(as.room + sizeof(as.handle), words, sizeof(words));
    const int fd = open_by_handle_at(dir_fd, &as.handle, flags);
    return fd < 0 ? -errno : fd;
}

static int open_by_handle(int dir_path_fd, uint64_t node, int flags)
{
    const int dir_fd = openat(dir_path_fd, ".", O_RDONLY | O_CLOEXEC);
    if (dir_fd < 0)
        return -errno;
    const int rc = open_by_handle_in(dir_fd, node, flags);
    watchdog_close_own(dir_fd);
    return rc;
}

/* A directory that was searched for may lie in another user's mount namespace, with anything
 * mounted on the name. So where openat2 is missing or filtered out, only our own is used. */
static int open_node(const struct own_calls *calls, uint64_t node, int flags)
{
    char name[NAME_BYTES];
    (void)snprintf(name, sizeof(name), LAPSEFS_HIDDEN_NAME "/" OWN_MOUNT_NAME_PREFIX "%" PRIu64,
                   node);
    const struct open_how how = {.flags = (uint32_t)(flags | O_NOFOLLOW | O_CLOEXEC),
                                 .resolve = RESOLVE_NO_XDEV};
    int fd = (int)syscall(SYS_openat2, calls->dir_fd, name, &how, sizeof(how));
    if (fd < 0 && (errno == ENOSYS || errno == EPERM) && !calls->searched)
        fd = openat(calls->dir_fd, name, (int)how.flags);
    const int rc = fd < 0 ? -errno : fd;
    return rc == -EISDIR && geteuid() == 0 ? open_by_handle(calls->dir_fd, node, flags | O_CLOEXEC)
                                           : rc;
}

static int run_once(const struct own_calls *calls, uint64_t node, int flags, own_call_fn *call,
                    const void *context)
{
    const int fd = calls->dir_fd < 0 ? -ENODEV : open_node(calls, node, flags);
    if (fd < 0)
        return fd;
    const int rc = call(fd, context);
    watchdog_close_own(fd);
    return rc;
}

static void begin(struct own_calls *calls)
{
    if (!calls->began)
        calls->dir_fd = open_directory(calls->mount, AT_FDCWD, calls->mount->dir);
    calls->began = true;
}

static bool is_root(int dir_path_fd)
{
    struct statx status;
    return statx(dir_path_fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO, &status) == 0 &&
           status.stx_ino == INODE_ROOT;
}

int own_calls_at_root(struct own_calls *calls, int (*call)(int root_fd, void *context),
                      void *context)
{
    begin(calls);
    const int rc = is_root(calls->dir_fd) ? call(calls->dir_fd, context) : -ENODEV;
    return rc < 0 && search(calls) && is_root(calls->dir_fd) ? call(calls->dir_fd, context) : rc;
}

static int open_for_reading(int dir_path_fd, void *context)
{
    (void)context;
    const int fd = openat(dir_path_fd, ".", O_RDONLY | O_CLOEXEC);
    return fd < 0 ? -errno : fd;
}

int own_calls_open_root(struct own_calls *calls)
{
    return own_calls_at_root(calls, open_for_reading, NULL);
}

int own_calls_run(struct own_calls *calls, uint64_t node, int flags, own_call_fn *call,
                  const void *context)
{
    begin(calls);
    const int rc = run_once(calls, node, flags, call, context);
    const bool elsewhere = rc == -ENODEV || rc == -EROFS || rc == -EACCES || rc == -EXDEV;
    return elsewhere && search(calls) ? run_once(calls, node, flags, call, context) : rc;
}

void own_calls_end(struct own_calls *calls)
{
    if (calls->began && calls->dir_fd >= 0)
        watchdog_close_own(calls->dir_fd);
    calls->dir_fd = -1;
}
