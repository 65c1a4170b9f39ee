#include "cli/run/mounts/namespace.h"

#include "base/result.h"
#include "base/textfile.h"
#include "cli/run/mounts/stranded.h"
#include "fs/private_ioctl.h"
#include "include/lapsefs.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sched.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define APPARMOR_SETTING "/proc/sys/kernel/apparmor_restrict_unprivileged_userns"

/* A new user namespace grants every capability and lifts every limit on them. This is what the
 * process had before. */
struct privileges {
    struct __user_cap_header_struct header;
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3];
    uint64_t bounding;
    int secure_bits;
};

static int save_privileges(struct privileges *saved)
{
    *saved = (struct privileges){.header.version = _LINUX_CAPABILITY_VERSION_3,
                                 .secure_bits = prctl(PR_GET_SECUREBITS)};
    if (saved->secure_bits < 0 || syscall(SYS_capget, &saved->header, saved->sets) < 0)
        return -errno;
    for (unsigned long capability = 0; capability < 64; capability++)
        if (prctl(PR_CAPBSET_READ, capability) == 1)
            saved->bounding |= UINT64_C(1) << capability;
    return 0;
}

static int restore_privileges(struct privileges *saved)
{
    for (unsigned long capability = 0; prctl(PR_CAPBSET_READ, capability) >= 0; capability++)
        if (!(saved->bounding >> capability & 1) && prctl(PR_CAPBSET_DROP, capability) < 0)
            return -errno;
    for (size_t i = 0; i < _LINUX_CAPABILITY_U32S_3; i++)
        saved->sets[i].inheritable = 0;
    if (prctl(PR_SET_SECUREBITS, (unsigned long)saved->secure_bits) < 0 ||
        syscall(SYS_capset, &saved->header, saved->sets) < 0)
        return -errno;
    return 0;
}

static int map_to_itself(const char *path, unsigned id)
{
    char line[32];
    (void)snprintf(line, sizeof(line), "%u %u 1", id, id);
    return textfile_write(path, line);
}

static int unshare_as_user(int view_fd)
{
    uid_t uid = geteuid();
    gid_t gid = getegid();
    if (unshare(CLONE_NEWUSER | CLONE_NEWNS) < 0)
        return -errno;
    int result = textfile_write("/proc/self/setgroups", "deny");
    if (result == 0)
        result = map_to_itself("/proc/self/uid_map", uid);
    if (result < 0 || ioctl(view_fd, PRIVATE_IOC_MAP_GROUPS) == 0)
        return result;
    return map_to_itself("/proc/self/gid_map", gid);
}

/* AppArmor lets the unshare succeed, and then denies the capabilities that it should bring. */
static const char *way_out(const struct layout *layout, bool as_user, int code)
{
    char setting[8];
    if (layout->is_nested && code != -ENOSPC && code != -ENOMEM)
        return "a run with --confine lets nothing in it mount, so there run the command directly";
    if (as_user && (code == -EPERM || code == -EACCES) &&
        textfile_read(setting, sizeof(setting), APPARMOR_SETTING) == 0 && strcmp(setting, "1") == 0)
        return "AppArmor restricts user namespaces here "
               "(kernel.apparmor_restrict_unprivileged_userns is 1), so run as root, or give "
               "lapsefs a profile that allows them";
    return "run as root, or allow user namespaces";
}

static int unshare_mounts(const struct layout *layout, int view_fd, bool *as_user,
                          struct error *error)
{
    int result = unshare(CLONE_NEWNS) < 0 ? -errno : 0;
    *as_user = result == -EPERM;
    if (*as_user)
        result = unshare_as_user(view_fd);
    /* With MS_SLAVE, mounts and unmounts propagate into the namespace and never out of it. */
    if (result == 0 && mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL) < 0)
        result = -errno;
    if (result == 0)
        return 0;
    return error_set(error, result,
                     "cannot make the mount namespace that keeps absolute paths inside the "
                     "transaction: %s; %s (see lapsefs(1))",
                     strerror(-result), way_out(layout, *as_user, result));
}

static int set_flags(const char *target, unsigned long flags)
{
    flags &= ~(unsigned long)(MS_NOATIME | MS_NODIRATIME | MS_RELATIME); /* these are then kept */
    return mount(NULL, target, NULL, MS_REMOUNT | MS_BIND | flags, NULL) < 0 ? -errno : 0;
}

static int bind_layer(const struct layout *layout, const struct layer *layer, int source_fd)
{
    char source[32];
    (void)snprintf(source, sizeof(source), "/proc/self/fd/%d", source_fd);
    if (layout_covers(layout, layer->target) &&
        mount(source, layer->target, NULL, MS_BIND | (layer->source ? 0 : MS_REC), NULL) < 0)
        return -errno;
    if (layer->stranded)
        return set_flags(layer->target, layer->flags | MS_RDONLY);
    /* The copy has the base's flags. A read-only mount, above all, must keep its own. */
    if (layer->source && layer->flags != layout->base->flags)
        return set_flags(layer->target, layer->flags);
    return 0;
}

static int open_source(const struct layer *layer)
{
    const char *path = layer->source ? layer->source : layer->target;
    int fd = open(*path ? path : ".", O_PATH | O_NOFOLLOW | O_CLOEXEC);
    struct statx found;
    if (fd < 0 || layer->source ||
        statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &found) < 0 ||
        found.stx_ino == layer->ino)
        return fd < 0 ? -errno : fd;
    (void)close(fd);
    return -ENOENT;
}

static int stand_in(const struct layout *layout, const struct layer *layer, int source_fd)
{
    if (source_fd < 0 || !layer->nameless || !layout_covers(layout, layer->target))
        return source_fd;
    const int copy_fd = stranded_copy(layout, source_fd);
    (void)close(source_fd);
    return copy_fd;
}

/* The working directory is the view. Every source is opened before any is hidden. */
static int bind_layers(const struct layout *layout, struct error *error)
{
    int *sources = calloc(layout->count, sizeof(*sources));
    if (!sources)
        return error_system(error, -ENOMEM, "cannot cover the store");
    for (size_t i = 0; i < layout->count; i++)
        sources[i] = open_source(&layout->layers[i]);
    for (size_t i = 0; i < layout->count; i++)
        sources[i] = stand_in(layout, &layout->layers[i], sources[i]);

    int result = 0;
    for (size_t i = 0; i < layout->count && result == 0; i++) {
        const struct layer *layer = &layout->layers[i];
        result = sources[i] < 0 ? sources[i] : bind_layer(layout, layer, sources[i]);
        if (result == -ENOENT || result == -ENOTDIR)
            result = error_set(error, -E_MOVED, "the mount at %s was moved while the run began",
                               layer->target);
        else if (result < 0)
            (void)error_system(error, result, "cannot bring the mount at %s into the transaction",
                               layer->target);
    }
    for (size_t i = 0; i < layout->count; i++)
        if (sources[i] >= 0)
            (void)close(sources[i]);
    free(sources);
    return result;
}

/* Mounts or names may have moved since the survey, and a command must never start outside. */
static int enter_directory(const struct layout *layout, struct error *error)
{
    const char *cwd = layout->cwd;
    struct stat here;
    struct lapsefs *store = NULL;
    struct lapsefs_ioc_info info = {0};
    int result = chdir(cwd) < 0 ? -errno : lapsefs_open(".", &store);
    if (result == 0)
        result = lapsefs_info(store, &info);
    lapsefs_close(store);
    if (result == 0 && stat(".", &here) < 0)
        result = -errno;
    if (result == 0 && (!(info.flags & LAPSEFS_INFO_IN_TRANSACTION) ||
                        here.st_dev != layout->device || here.st_ino != layout->cwd_ino))
        result = -EXDEV;
    return result < 0 ? error_system(error, result, "cannot enter %s in the transaction", cwd) : 0;
}

int namespace_enter(const struct layout *layout, int view_fd, const struct interceptor *interceptor,
                    const struct confinement *confinement, struct error *error)
{
    assert(layout->base && view_fd >= 0);
    struct privileges privileges;
    int result = save_privileges(&privileges);
    if (result < 0)
        return error_system(error, result, "cannot read this process's capabilities");

    /* A mount can be bound only from the caller's own namespace. A descriptor stays in the old
     * one, but the working directory comes along. */
    if (fchdir(view_fd) < 0)
        return error_system(error, -errno, "cannot enter the transaction");
    bool as_user;
    result = unshare_mounts(layout, view_fd, &as_user, error);
    if (result == 0)
        result = bind_layers(layout, error);
    if (result < 0)
        return result;

    interceptor_install(interceptor);
    result = confinement ? confine_enter(confinement, layout, error) : 0;
    if (result < 0)
        return result;
    result = as_user ? restore_privileges(&privileges) : 0;
    if (result < 0)
        return error_system(error, result, "cannot give up the user namespace's capabilities");
    return enter_directory(layout, error);
}
