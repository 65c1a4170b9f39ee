#include "mount/process/remount.h"

#include <errno.h>
#include <libmount.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <unistd.h>

enum {
    /* The daemon's own calls on the mount count as writers, each for a moment. */
    BUSY_TRIES = 20,
    BUSY_PAUSE_US = 5000,
};

/* The kernel's flags that mount(8) may pass, and that the daemon has no stake in. */
#define PASSED_FLAGS (MS_NODIRATIME | MS_RELATIME | MS_STRICTATIME | MS_LAZYTIME | MS_NOSYMFOLLOW)

/* The kernel quotes a context only if it holds a comma, and people may always. */
static bool has_context(const char *kernel_options, const char *option)
{
    char *bare = strdup(option);
    if (!bare)
        return false;
    char *end = bare;
    for (const char *at = option; *at; at++) {
        if (*at != '"')
            *end++ = *at;
    }
    *end = '\0';
    const bool has =
        options_include(kernel_options, option) || options_include(kernel_options, bare);
    free(bare);
    return has;
}

/* Without an fstab entry, mount(8) repeats the kernel's own options, which are not ours. */
static int apply(struct mount_options *wanted, const char *option, const char *kernel_options,
                 bool sloppy, struct error *error)
{
    const int result = options_apply(wanted, option, error);
    if (result == 0 && options_is_security(option) && !has_context(kernel_options, option))
        return error_set(error, -EINVAL, "option '%s' cannot change in a remount", option);
    if (result != OPTIONS_UNKNOWN)
        return result;
    if (strcmp(option, "remount") == 0 || strcmp(option, "nosymfollow") == 0 ||
        strcmp(option, "symfollow") == 0 || options_include(kernel_options, option) || sloppy)
        return 0;
    return error_set(error, -EINVAL, "option '%s' is unknown, or cannot change in a remount",
                     option);
}

static int apply_all(struct mount_options *wanted, const struct arguments *arguments,
                     const char *kernel_options, struct error *error)
{
    char *copy = strdup(arguments->list ? arguments->list : "");
    if (!copy)
        return error_system(error, -ENOMEM, "cannot read the options");
    int result = 0;
    char *list = copy;
    for (const char *option; result == 0 && (option = options_next(&list));)
        result = apply(wanted, option, kernel_options, arguments->sloppy, error);
    free(copy);
    return result;
}

int remount_decide(const struct arguments *arguments, const struct served *served,
                   struct mount_options *wanted, bool *began_read_only, struct error *error)
{
    struct private_ioc_options daemon = {{0}};
    int result = served_ask(served, PRIVATE_IOC_OPTIONS, &daemon, error);
    if (result < 0)
        return result;
    daemon.list[sizeof(daemon.list) - 1] = '\0';
    result = options_parse(wanted, daemon.list, true, error);
    const struct mount_options running = *wanted;
    wanted->server.settings.read_only = false;
    if (result == 0)
        result = apply_all(wanted, arguments, mnt_fs_get_fs_options(served->entry), error);
    if (result == 0)
        result = options_check_fixed(&running, wanted, error);
    *began_read_only = running.server.settings.read_only;
    if (result == 0 && served->uid != 0 && (wanted->suid || wanted->dev))
        return error_set(error, -EINVAL, "option '%s' is not for an ordinary user's mount",
                         wanted->suid ? "suid" : "dev");
    return result;
}

static unsigned long flags_of(const struct mount_options *options, const char *list)
{
    unsigned long named = 0;
    (void)mnt_optstr_get_flags(list, &named, mnt_get_builtin_optmap(MNT_LINUX_MAP));
    return MS_REMOUNT | (named & PASSED_FLAGS) |
           (options->server.settings.read_only ? MS_RDONLY : 0) | (options->suid ? 0 : MS_NOSUID) |
           (options->dev ? 0 : MS_NODEV) | (options->exec ? 0 : MS_NOEXEC) |
           (options_atime(&options->server) == ATIME_NEVER ? MS_NOATIME : 0);
}

static int only_root(const char *dir, struct error *error)
{
    return error_set(error, -EPERM, "only root can remount %s; unmount it and mount it again", dir);
}

static int set_flags(const char *dir, unsigned long flags, struct error *error)
{
    int result = 0;
    for (uint32_t tries = 1; result == 0 && mount(NULL, dir, NULL, flags, NULL) < 0; tries++) {
        if (errno != EBUSY || tries == BUSY_TRIES)
            result = -errno;
        else
            (void)usleep(BUSY_PAUSE_US);
    }
    if (result == -EBUSY)
        return error_set(error, result,
                         "%s is busy: a program has a file open for writing, holds a deleted one, "
                         "or has applied batches and not closed the store; 'fuser -vm' names it",
                         dir);
    if (result == -EPERM)
        return only_root(dir, error);
    return result < 0 ? error_system(error, result, "cannot remount %s", dir) : 0;
}

static int make_writable(const struct served *served, struct error *error)
{
    if (geteuid() != 0)
        return only_root(served->dir, error);
    struct private_ioc_writable answer = {{0}};
    const int result = served_ask(served, PRIVATE_IOC_WRITABLE, &answer, error);
    if (result < 0 || !answer.refusal[0])
        return result;
    return error_set(error, -EROFS, "%s stays read-only: %.*s", served->dir,
                     (int)sizeof(answer.refusal), answer.refusal);
}

/* The kernel has written the mapped pages back by the time that mount(2) returns. */
static int change(const struct arguments *arguments, const struct served *served,
                  const struct mount_options *wanted, struct error *error)
{
    const char *list = arguments->list;
    const int result = set_flags(served->dir, flags_of(wanted, list), error);
    if (result < 0)
        return result;
    struct error reason;
    if (served_ask(served, PRIVATE_IOC_REMOUNTED, NULL, &reason) < 0 &&
        wanted->server.settings.read_only)
        return error_set(error, -EIO, "%s is read-only now, but its last changes may be lost: %s",
                         served->dir, reason.text);
    return 0;
}

int remount(const struct arguments *arguments, struct error *error)
{
    struct served served;
    int result = served_find(arguments->dir, &served, error);
    if (result < 0)
        return result;
    struct mount_options wanted;
    options_init(&wanted, served.uid == 0);
    bool began_read_only = false;
    result = remount_decide(arguments, &served, &wanted, &began_read_only, error);
    if (result == 0 && !arguments->fake && began_read_only && !wanted.server.settings.read_only)
        result = make_writable(&served, error);
    if (result == 0 && !arguments->fake)
        result = change(arguments, &served, &wanted, error);
    if (result == 0 && arguments->verbose)
        (void)printf("mount.lapsefs: %s %s %s\n", arguments->fake ? "would remount" : "remounted",
                     served.dir, wanted.server.settings.read_only ? "read-only" : "read-write");
    options_free(&wanted);
    served_release(&served);
    return result;
}
