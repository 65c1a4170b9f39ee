#include "cli/run/mounts/confine.h"

#include "base/util.h"
#include "cli/run/mounts/landlock.h"
#include "cli/run/process/descriptors.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifndef MOUNT_ATTR_RDONLY /* before glibc 2.36 */
#include <linux/mount.h>
#endif
#ifndef AT_RECURSIVE
#define AT_RECURSIVE 0x8000
#endif

#define SHARED_MEMORY "/dev/shm"

/* What root needs to install files, and to act as another user. */
static const uint32_t kept_capabilities =
    1U << CAP_CHOWN | 1U << CAP_DAC_OVERRIDE | 1U << CAP_FOWNER | 1U << CAP_FSETID |
    1U << CAP_KILL | 1U << CAP_SETGID | 1U << CAP_SETUID | 1U << CAP_SETPCAP |
    1U << CAP_NET_BIND_SERVICE | 1U << CAP_SYS_CHROOT | 1U << CAP_MKNOD | 1U << CAP_AUDIT_WRITE |
    1U << CAP_SETFCAP;

static const char *const usual_devices[] = {"/dev/null",    "/dev/zero", "/dev/full", "/dev/random",
                                            "/dev/urandom", "/dev/tty",  "/dev/ptmx", "/dev/pts"};

static bool is_inherited(const struct descriptor *descriptor)
{
    return fcntl(descriptor->number, F_GETFD) == 0;
}

static bool find_directory(void *number, const struct descriptor *descriptor)
{
    *(int *)number = descriptor->number;
    return S_ISDIR(descriptor->file.stx_mode) && is_inherited(descriptor);
}

static int refuse_directories(struct error *error)
{
    int number = -1;
    const int found = descriptors_any(getpid(), find_directory, &number);
    if (found < 0)
        return error_system(error, found, "cannot confine the command: cannot list /proc/self/fd");
    if (found == 0)
        return 0;
    return error_set(error, -EBADF,
                     "cannot confine the command: it would inherit descriptor %d, a directory "
                     "outside the transaction; close that with %d<&-",
                     number, number);
}

static int make_scratch(struct confinement *confinement, struct error *error)
{
    const char *parent = getenv("TMPDIR");
    parent = parent && *parent ? parent : "/tmp";
    struct stat store;
    struct stat status;
    if (stat(".", &store) == 0 && stat(parent, &status) == 0 && status.st_dev == store.st_dev)
        return 0;

    char *absolute = realpath(parent, NULL);
    char *path = NULL;
    if (absolute && asprintf(&path, "%s/lapsefs-XXXXXX", absolute) < 0)
        path = NULL;
    const int result = path && mkdtemp(path) ? 0 : -errno;
    free(absolute);
    if (result == 0) {
        confinement->scratch = path;
        return 0;
    }
    free(path);
    return error_set(error, result,
                     "cannot make the command's temporary directory in %s: %s; set TMPDIR", parent,
                     strerror(-result));
}

int confine_open(struct confinement *confinement, struct error *error)
{
    *confinement = (struct confinement){0};
    int result = landlock_check(error);
    if (result == 0)
        result = refuse_directories(error);
    return result < 0 ? result : make_scratch(confinement, error);
}

void confine_close(struct confinement *confinement)
{
    if (confinement->scratch)
        (void)rmdir(confinement->scratch);
    free(confinement->scratch);
    confinement->scratch = NULL;
}

static int set_attributes(const char *path, unsigned flags, struct mount_attr attributes)
{
    return syscall(SYS_mount_setattr, AT_FDCWD, path, flags, &attributes, sizeof(attributes)) < 0
               ? -errno
               : 0;
}

/* Private, since a mount that propagated here later would be writable. */
static int protect_mounts(struct error *error)
{
    const int result = set_attributes(
        "/", AT_RECURSIVE,
        (struct mount_attr){.attr_set = MOUNT_ATTR_RDONLY, .propagation = MS_PRIVATE});
    if (result < 0)
        return error_system(error, result,
                            "cannot confine the command: cannot make the mounts read-only");
    return 0;
}

/* Without NODEV, a device file in the store would be a way to any disk. */
static int allow_views(const struct landlock *rules, const struct layout *layout,
                       struct error *error)
{
    for (size_t i = 0; i < layout->count; i++) {
        const struct layer *layer = &layout->layers[i];
        if (!layer->source || (layer->flags & MS_RDONLY))
            continue;
        int result = set_attributes(
            layer->target, AT_SYMLINK_NOFOLLOW,
            (struct mount_attr){.attr_set = MOUNT_ATTR_NODEV, .attr_clr = MOUNT_ATTR_RDONLY});
        if (result == 0)
            result = landlock_allow(rules, layer->target);
        if (result < 0)
            return error_system(error, result, "cannot let the confined command write to %s",
                                layer->target);
    }
    return 0;
}

static int mount_scratch(const struct landlock *rules, const char *path, struct error *error)
{
    const int result = mount("none", path, "tmpfs", MS_NOSUID | MS_NODEV, "mode=1777") < 0
                           ? -errno
                           : landlock_allow(rules, path);
    if (result < 0)
        return error_system(error, result, "cannot give the confined command its own %s", path);
    return 0;
}

/* Shared memory that would hide the store is left as it is, read-only. */
static bool may_cover_shared_memory(const struct layout *layout)
{
    for (size_t i = 0; i < layout->count; i++)
        if (strncmp(layout->layers[i].target, SHARED_MEMORY, strlen(SHARED_MEMORY)) == 0)
            return false;
    return access(SHARED_MEMORY, F_OK) == 0;
}

static int allow_scratch(const struct landlock *rules, const char *scratch,
                         const struct layout *layout, struct error *error)
{
    int result = scratch ? mount_scratch(rules, scratch, error) : 0;
    if (result == 0 && may_cover_shared_memory(layout))
        result = mount_scratch(rules, SHARED_MEMORY, error);
    if (result < 0 || !scratch)
        return result;
    const bool covered = access(scratch, F_OK) < 0; /* it was in the caller's shared memory */
    if (setenv("TMPDIR", covered ? SHARED_MEMORY : scratch, 1) < 0)
        return error_system(error, -errno, "cannot set TMPDIR");
    return 0;
}

/* So that `> /dev/stderr` works. A pipe takes no rule and needs none. */
static bool allow_output(void *rules, const struct descriptor *descriptor)
{
    char path[32];
    (void)snprintf(path, sizeof(path), "/proc/self/fd/%d", descriptor->number);
    if (descriptor->access != O_RDONLY && is_inherited(descriptor))
        (void)landlock_allow(rules, path);
    return false;
}

/* A rule that is missing only denies more. */
static void allow_devices_and_outputs(struct landlock *rules)
{
    for (size_t i = 0; i < ARRAY_COUNT(usual_devices); i++)
        (void)landlock_allow(rules, usual_devices[i]);
    (void)descriptors_any(getpid(), allow_output, rules);
}

static int drop_capabilities(void)
{
    for (unsigned long capability = 0; prctl(PR_CAPBSET_READ, capability) >= 0; capability++) {
        const bool kept = capability < 32 && (kept_capabilities >> capability & 1);
        if (!kept && prctl(PR_CAPBSET_DROP, capability) < 0)
            return -errno;
    }
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3];
    if (syscall(SYS_capget, &header, sets) < 0)
        return -errno;
    sets[0].effective &= kept_capabilities;
    sets[0].permitted &= kept_capabilities;
    sets[0].inheritable &= kept_capabilities;
    sets[1] = (struct __user_cap_data_struct){0};
    return syscall(SYS_capset, &header, sets) < 0 ? -errno : 0;
}

int confine_enter(const struct confinement *confinement, const struct layout *layout,
                  struct error *error)
{
    assert(layout->base);
    struct landlock rules;
    int result = landlock_open(&rules);
    if (result < 0)
        return error_system(error, result, "cannot confine the command with Landlock");
    result = protect_mounts(error);
    if (result == 0)
        result = allow_views(&rules, layout, error);
    if (result == 0)
        result = allow_scratch(&rules, confinement->scratch, layout, error);
    if (result < 0)
        return result;
    allow_devices_and_outputs(&rules);
    result = landlock_enforce(&rules);
    if (result < 0)
        return error_system(error, result, "cannot confine the command with Landlock");
    result = drop_capabilities();
    return result < 0 ? error_system(error, result, "cannot drop the command's capabilities") : 0;
}
