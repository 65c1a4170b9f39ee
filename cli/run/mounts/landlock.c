#include "cli/run/mounts/landlock.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/landlock.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Older headers lack these two. */
#define ACCESS_REFER (UINT64_C(1) << 13)
#define ACCESS_TRUNCATE (UINT64_C(1) << 14)

#define ACCESS_TO_FILE (LANDLOCK_ACCESS_FS_WRITE_FILE | ACCESS_TRUNCATE)
#define ACCESS_TO_NAMES                                                                            \
    (LANDLOCK_ACCESS_FS_REMOVE_DIR | LANDLOCK_ACCESS_FS_REMOVE_FILE |                              \
     LANDLOCK_ACCESS_FS_MAKE_CHAR | LANDLOCK_ACCESS_FS_MAKE_DIR | LANDLOCK_ACCESS_FS_MAKE_REG |    \
     LANDLOCK_ACCESS_FS_MAKE_SOCK | LANDLOCK_ACCESS_FS_MAKE_FIFO | LANDLOCK_ACCESS_FS_MAKE_BLOCK | \
     LANDLOCK_ACCESS_FS_MAKE_SYM | ACCESS_REFER)

enum {
    VERSION_WITH_REFER = 2, /* the first in which a file can move to another directory */
    VERSION_WITH_TRUNCATE = 3,
};

static int kernel_version(void)
{
    const long version =
        syscall(SYS_landlock_create_ruleset, NULL, (size_t)0, LANDLOCK_CREATE_RULESET_VERSION);
    return version < 0 ? -errno : (int)version;
}

int landlock_check(struct error *error)
{
    const int version = kernel_version();
    if (version >= VERSION_WITH_REFER)
        return 0;
    return error_set(error, -EOPNOTSUPP,
                     "cannot confine the command without Landlock: %s; that needs Linux 5.19 or "
                     "later, with landlock in its lsm= parameter",
                     version < 0 ? strerror(-version) : "this kernel's is too old");
}

int landlock_open(struct landlock *rules)
{
    rules->denied = ACCESS_TO_FILE | ACCESS_TO_NAMES;
    if (kernel_version() < VERSION_WITH_TRUNCATE)
        rules->denied &= ~ACCESS_TRUNCATE;
    const struct landlock_ruleset_attr attributes = {.handled_access_fs = rules->denied};
    rules->fd = (int)syscall(SYS_landlock_create_ruleset, &attributes, sizeof(attributes), 0U);
    return rules->fd < 0 ? -errno : 0;
}

int landlock_allow(const struct landlock *rules, const char *path)
{
    assert(rules->fd >= 0);
    const int fd = open(path, O_PATH | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    struct stat status;
    int result = fstat(fd, &status) < 0 ? -errno : 0;
    if (result == 0) {
        const struct landlock_path_beneath_attr rule = {
            S_ISDIR(status.st_mode) ? rules->denied : rules->denied & ACCESS_TO_FILE, fd};
        if (syscall(SYS_landlock_add_rule, rules->fd, LANDLOCK_RULE_PATH_BENEATH, &rule, 0U) < 0)
            result = -errno;
    }
    (void)close(fd);
    return result;
}

int landlock_enforce(struct landlock *rules)
{
    assert(rules->fd >= 0);
    const int result = syscall(SYS_landlock_restrict_self, rules->fd, 0U) < 0 ? -errno : 0;
    (void)close(rules->fd);
    rules->fd = -1;
    return result;
}
