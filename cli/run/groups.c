#include "cli/run/groups.h"

#include "base/process.h"
#include "base/textfile.h"
#include "base/util.h"
#include "cli/command.h"
#include "cli/run/intercept/own_map.h"
#include "cli/run/intercept/remote_path.h"
#include "cli/run/process/descriptors.h"
#include "fs/private_ioctl.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define NO_ID UINT32_MAX

struct groups {
    int view_fd;
    gid_t overflow;
    gid_t met_outside; /* one of the others that a copied file had, or NO_ID */
    gid_t in_doubt;    /* one that a chown may have meant, or NO_ID */
    bool denied;       /* a chown was refused as not to one of the user's groups */
    struct process doubter;
    size_t count;
    gid_t others[]; /* all but the primary group */
};

int groups_open(int view_fd, struct groups **out)
{
    const int most = geteuid() == 0 ? 0 : getgroups(0, NULL);
    struct groups *groups = malloc(sizeof(*groups) + (size_t)most * sizeof(gid_t));
    if (!groups)
        return -ENOMEM;
    *groups = (struct groups){view_fd, .met_outside = NO_ID, .in_doubt = NO_ID};
    const int count = most > 0 ? getgroups(most, groups->others) : 0;
    for (int i = 0; i < count; i++)
        if (groups->others[i] != getegid())
            groups->others[groups->count++] = groups->others[i];
    char text[16] = "65534";
    if (groups->count > 0)
        (void)textfile_read(text, sizeof(text), "/proc/sys/kernel/overflowgid");
    groups->overflow = (gid_t)strtoul(text, NULL, 10);
    *out = groups;
    return 0;
}

void groups_close(struct groups *groups)
{
    free(groups);
}

int groups_check(const struct groups *groups, struct error *error)
{
    if (!groups->denied)
        return 0;
    char who[PROCESS_TEXT_BYTES];
    process_describe(&groups->doubter, who);
    if (groups->in_doubt != NO_ID)
        return error_set(error, -EPERM,
                         "%s tried to copy a file's group, which may be your group %u, but this "
                         "run's user namespace hides it; nothing was committed; make it your "
                         "primary group with sg(1), or see 'Ordinary users' in lapsefs(1)",
                         who, groups->in_doubt);
    command_say("%s could not copy a file's group, which this run's user namespace hides; see "
                "'Ordinary users' in lapsefs(1)",
                who);
    return 0;
}

static bool is_ours(const struct groups *groups, gid_t gid)
{
    for (size_t i = 0; i < groups->count; i++)
        if (groups->others[i] == gid)
            return true;
    return false;
}

struct sources {
    const struct stat *target;
    gid_t gid; /* NO_ID until one is found */
};

static bool disagrees(void *context, const struct descriptor *descriptor)
{
    struct sources *sources = context;
    const struct statx *file = &descriptor->file;
    if (descriptor->number <= STDERR_FILENO || descriptor->access != O_RDONLY ||
        !S_ISREG(file->stx_mode) || file->stx_gid == getegid() ||
        (descriptor->device == sources->target->st_dev && file->stx_ino == sources->target->st_ino))
        return false;
    const bool differs = sources->gid != NO_ID && sources->gid != file->stx_gid;
    sources->gid = file->stx_gid;
    return differs;
}

/* A supplementary group, other than `present`, of a file that the command has seen; or NO_ID. */
static gid_t other_met(const struct groups *groups, gid_t present)
{
    for (size_t i = 0; i < groups->count; i++) {
        uint64_t gid = groups->others[i];
        if (gid != present && (gid == groups->met_outside ||
                               ioctl(groups->view_fd, PRIVATE_IOC_HAS_MET_GROUP, &gid) == 0))
            return (gid_t)gid;
    }
    return NO_ID;
}

static int unmask(struct groups *groups, pid_t thread, int target_fd, gid_t *gid)
{
    struct stat target;
    if (fstat(target_fd, &target) < 0)
        return -errno;
    struct sources sources = {&target, NO_ID};
    if (S_ISREG(target.st_mode) && descriptors_any(thread, disagrees, &sources) == 0 &&
        sources.gid != NO_ID) {
        *gid = sources.gid;
        if (is_ours(groups, *gid))
            groups->met_outside = *gid;
        return 0;
    }
    const gid_t possible = other_met(groups, target.st_gid);
    *gid = target.st_gid;
    if (possible == NO_ID && target.st_gid != getegid())
        return 0;
    if (groups->in_doubt == NO_ID) {
        (void)process_read(thread, &groups->doubter);
        groups->in_doubt = possible;
        groups->denied = true;
    }
    return -EPERM;
}

/* `ids` is the index of the call's uid, which its gid follows. */
static int change_group(struct groups *groups, const struct intercepted *call,
                        struct remote_path path, size_t ids)
{
    const uid_t uid = (uid_t)call->arguments[ids];
    gid_t gid = (gid_t)call->arguments[ids + 1];
    /* With any other map, the daemon has mapped the groups, or the command has its own namespace.
     */
    if ((uid != NO_ID && uid != geteuid()) || (gid != groups->overflow && !is_ours(groups, gid)) ||
        gid == getegid() || !own_map_has_only_gid(call->thread))
        return INTERCEPT_PASS;
    const int fd = remote_path_open(call, path);
    if (fd < 0)
        return fd;
    int result = gid == groups->overflow ? unmask(groups, call->thread, fd, &gid) : 0;
    if (result == 0 && fchownat(fd, "", uid, gid, AT_EMPTY_PATH) < 0)
        result = -errno;
    (void)close(fd);
    return result;
}

static int on_chown(void *groups, const struct intercepted *call)
{
    return change_group(groups, call, (struct remote_path){AT_FDCWD, call->arguments[0], 0}, 1);
}

static int on_lchown(void *groups, const struct intercepted *call)
{
    return change_group(groups, call,
                        (struct remote_path){AT_FDCWD, call->arguments[0], AT_SYMLINK_NOFOLLOW}, 1);
}

static int on_fchown(void *groups, const struct intercepted *call)
{
    const int fd = (int)call->arguments[0];
    return fd < 0 ? INTERCEPT_PASS
                  : change_group(groups, call, (struct remote_path){fd, 0, AT_EMPTY_PATH}, 1);
}

static int on_fchownat(void *groups, const struct intercepted *call)
{
    const struct remote_path path = {(int)call->arguments[0], call->arguments[1],
                                     (int)call->arguments[4]};
    if (path.flags & ~(AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW))
        return INTERCEPT_PASS;
    return change_group(groups, call, path, 2);
}

struct intercept_table groups_table(struct groups *groups)
{
    static const struct intercept_rule rules[] = {
        {"chown", .handle = on_chown},       {"chown32", .handle = on_chown},
        {"lchown", .handle = on_lchown},     {"lchown32", .handle = on_lchown},
        {"fchown", .handle = on_fchown},     {"fchown32", .handle = on_fchown},
        {"fchownat", .handle = on_fchownat},
    };
    return (struct intercept_table){rules, groups->count > 0 ? ARRAY_COUNT(rules) : 0,
                                    .context = groups};
}
