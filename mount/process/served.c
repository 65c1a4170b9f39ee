#include "mount/process/served.h"

#include "mount/process/helper.h"
#include "mount/process/mountpoint.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <libmount.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

static uint32_t id_of(struct libmnt_fs *entry, const char *option)
{
    char *value = NULL;
    const bool found = mnt_fs_get_option(entry, option, &value, NULL) == 0 && value;
    return found ? (uint32_t)strtoul(value, NULL, 10) : 0;
}

int served_find(const char *dir, struct served *served, struct error *error)
{
    *served = (struct served){.entry = NULL};
    const int result = mountpoint_resolve(dir, served->dir);
    if (result < 0)
        return error_system(error, result, "cannot open %s", dir);
    struct libmnt_table *table = mnt_new_table_from_file("/proc/self/mountinfo");
    if (!table)
        return error_set(error, -EIO, "cannot read /proc/self/mountinfo; mount /proc");
    struct libmnt_fs *entry = mnt_table_find_target(table, served->dir, MNT_ITER_BACKWARD);
    if (entry && mnt_fs_match_fstype(entry, HELPER_MOUNT_TYPE))
        served->entry = mnt_copy_fs(NULL, entry);
    mnt_unref_table(table);
    if (!served->entry)
        return error_set(error, -ENOENT, "no store is mounted on %s; leave out 'remount'", dir);
    served->uid = id_of(served->entry, "user_id");
    served->gid = id_of(served->entry, "group_id");
    served->allows_others = mnt_fs_get_option(served->entry, "allow_other", NULL, NULL) == 0;
    return 0;
}

void served_release(struct served *served)
{
    mnt_unref_fs(served->entry);
    served->entry = NULL;
}

static int send_to(int dir_fd, uint32_t request, void *answer)
{
    const int fd = openat(dir_fd, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    const int result = ioctl(fd, request, answer) < 0 ? -errno : 0;
    (void)close(fd);
    return result;
}

/* Returns an exit status: 0 or an errno. */
static int become_and_send(const struct served *served, int dir_fd, uint32_t request, void *answer)
{
    if (setresgid(served->gid, served->gid, served->gid) < 0 ||
        setresuid(served->uid, served->uid, served->uid) < 0)
        return errno;
    return -send_to(dir_fd, request, answer);
}

/* Without allow_other the kernel admits only the owner, and not even root. */
static int send_as_owner(const struct served *served, int dir_fd, uint32_t request, void *answer)
{
    const size_t size = _IOC_SIZE(request);
    void *shared = mmap(NULL, size + 1, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (shared == MAP_FAILED)
        return -errno;
    const pid_t child = fork();
    if (child == 0)
        _exit(become_and_send(served, dir_fd, request, shared));
    int status = 0;
    int result = child < 0 || TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0 ? -errno : 0;
    if (result == 0)
        result = WIFEXITED(status) ? -WEXITSTATUS(status) : -EINTR;
    if (result == 0 && answer)
        memcpy(answer, shared, size);
    (void)munmap(shared, size + 1);
    return result;
}

int served_ask(const struct served *served, uint32_t request, void *answer, struct error *error)
{
    assert(!(_IOC_DIR(request) & _IOC_WRITE) && (answer != NULL) == (_IOC_SIZE(request) > 0));
    const int dir_fd = open(served->dir, O_PATH | O_CLOEXEC);
    if (dir_fd < 0)
        return error_system(error, -errno, "cannot open %s", served->dir);
    const bool is_shut_out =
        !served->allows_others && (served->uid != geteuid() || served->gid != getegid());
    const int result = is_shut_out ? send_as_owner(served, dir_fd, request, answer)
                                   : send_to(dir_fd, request, answer);
    (void)close(dir_fd);
    if (result == -ENOTTY)
        return error_set(error, result,
                         "the daemon of %s is of a release that cannot be remounted; unmount it "
                         "and mount it again",
                         served->dir);
    return result < 0
               ? error_system(error, result, "the daemon of %s failed to answer", served->dir)
               : 0;
}
