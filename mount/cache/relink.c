#include "mount/cache/relink.h"

#include "base/result.h"
#include "fs/inode.h"
#include "lapsefs_ioctl.h"
#include "mount/process/watchdog.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/openat2.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    DEPTH_MAX = 65536,
    PARKING_PATH_BYTES = 64,
    LOOKUPS_BEFORE_RENAME = 3,
    WALKS_MAX = 100,
    WALK_PAUSE_US = 200,
};

/* Lists the steps from the directory up to the root, as struct private_ioc_parent. */
static int climb(int root_fd, struct private_ioc_parent step, struct buffer *steps)
{
    for (uint32_t depth = 0; step.view != 0 || step.ino != INODE_ROOT; depth++) {
        if (depth == DEPTH_MAX)
            return -ELOOP;
        if (ioctl(root_fd, PRIVATE_IOC_PARENT, &step) < 0)
            return -errno;
        if (buffer_append(steps, &step, sizeof(step)) < 0)
            return -ENOMEM;
    }
    return 0;
}

/* A call that would create a name has the kernel look it up afresh, with the parent locked. This
 * one then fails, since a directory cannot be linked. */
static void renew(int dir_fd, const char *path)
{
    (void)!linkat(dir_fd, ".", dir_fd, path, 0);
}

static int descend(int root_fd, const struct buffer *steps, uint64_t ino, bool renews)
{
    struct open_how how = {.flags = O_PATH | O_NOFOLLOW | O_CLOEXEC,
                           .resolve = RESOLVE_NO_XDEV | RESOLVE_NO_SYMLINKS};
    int fd = fcntl(root_fd, F_DUPFD_CLOEXEC, 0);
    if (fd < 0)
        return -errno;
    for (size_t i = BUFFER_COUNT(steps, struct private_ioc_parent); i-- > 0;) {
        const char *path = BUFFER_ITEMS(steps, struct private_ioc_parent)[i].path;
        if (renews)
            renew(fd, path);
        const int next = (int)syscall(SYS_openat2, fd, path, &how, sizeof(how));
        const int code = errno;
        watchdog_close_own(fd);
        if (next < 0)
            return code == ENOENT || code == ENOTDIR || code == ELOOP || code == ESTALE ? -E_MOVED
                                                                                        : -code;
        fd = next;
    }
    struct statx found;
    const bool arrived =
        statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO, &found) == 0 &&
        found.stx_ino == ino;
    if (!arrived)
        watchdog_close_own(fd);
    return arrived ? fd : -E_MOVED;
}

int relink_descend(int root_fd, const struct buffer *steps, uint64_t ino)
{
    return descend(root_fd, steps, ino, false);
}

static const char *parking_path(const struct relink *relink, char path[PARKING_PATH_BYTES])
{
    (void)snprintf(path, PARKING_PATH_BYTES,
                   LAPSEFS_HIDDEN_NAME "/%" PRIu32 "/" OWN_MOUNT_NAME_PREFIX "%" PRIu64, geteuid(),
                   relink->node);
    return path;
}

/* Renames the directory from the step's name to its hidden one, or the other way. */
static bool move(int root_fd, struct relink *relink, const struct private_ioc_parent *step,
                 enum relink_stage stage)
{
    struct buffer steps = {0};
    const int dir_fd = climb(root_fd, (struct private_ioc_parent){.ino = step->ino}, &steps) == 0
                           ? descend(root_fd, &steps, step->ino, false)
                           : -1;
    buffer_free(&steps);
    if (dir_fd < 0)
        return false;
    char hidden[PARKING_PATH_BYTES];
    parking_path(relink, hidden);
    atomic_store(&relink->stage, stage);
    const int rc = stage == RELINK_LEAVING ? renameat(dir_fd, step->path, root_fd, hidden)
                                           : renameat(root_fd, hidden, dir_fd, step->path);
    atomic_store(&relink->stage,
                 rc < 0 && stage == RELINK_LEAVING ? RELINK_WAITING : RELINK_PARKED);
    watchdog_close_own(dir_fd);
    return rc == 0;
}

/* Returns 0 if it has arrived, and -E_MOVED if another walk may. */
static int walk(int root_fd, struct relink *relink, bool as_committed, bool renames)
{
    struct buffer steps = {0};
    struct private_ioc_parent step = relink->step;
    int rc = 0;
    if (as_committed) /* which spares the engine a search of the parent */
        rc = buffer_append(&steps, &step, sizeof(step));
    else
        step.ino = relink->ino;
    if (rc == 0)
        rc = climb(root_fd, step, &steps);
    if (rc < 0) {
        buffer_free(&steps);
        return as_committed ? -E_MOVED : rc;
    }
    if (renames && steps.size > 0)
        (void)move(root_fd, relink, BUFFER_ITEMS(&steps, struct private_ioc_parent),
                   RELINK_ENTERING);
    const int fd = descend(root_fd, &steps, relink->ino, relink->step.view == 0);
    buffer_free(&steps);
    if (fd >= 0)
        watchdog_close_own(fd);
    return fd < 0 ? fd : 0;
}

/* Returns whether the kernel has looked up the name that the commit gave it. */
static bool follow(int root_fd, const struct job *job, struct relink *relink)
{
    const bool may_rename = relink->step.view == 0 && !job->announces;
    int rc = -E_MOVED;
    bool as_committed = false;
    for (uint32_t walks = 0; rc == -E_MOVED && walks < WALKS_MAX; walks++) {
        if (walks > LOOKUPS_BEFORE_RENAME)
            (void)usleep(WALK_PAUSE_US);
        as_committed = walks % 2 == 0;
        rc = walk(root_fd, relink, as_committed,
                  may_rename && (relink->renames || walks >= LOOKUPS_BEFORE_RENAME));
    }
    relink->astray = rc == -E_MOVED;
    atomic_store(&relink->is_shown, true);
    return rc == 0 && (as_committed || walk(root_fd, relink, true, false) == 0);
}

static const struct vacated *old_name_of(const struct job *job, uint64_t ino)
{
    for (size_t i = 0; i < BUFFER_COUNT(&job->vacated, struct vacated); i++) {
        if (BUFFER_ITEMS(&job->vacated, struct vacated)[i].ino == ino)
            return &BUFFER_ITEMS(&job->vacated, struct vacated)[i];
    }
    return NULL;
}

static bool park(int root_fd, const struct job *job, struct relink *relink)
{
    char path[PARKING_PATH_BYTES];
    struct statx unused;
    const int flags = AT_STATX_DONT_SYNC | AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT;
    parking_path(relink, path);
    for (uint32_t walks = 1; walks <= WALKS_MAX; walks++) {
        const int rc = statx(root_fd, path, flags, 0, &unused);
        if (rc == 0 || errno != ESTALE)
            return rc == 0;
        atomic_store(&relink->stage, RELINK_WAITING);
        const struct vacated *old = walks >= LOOKUPS_BEFORE_RENAME && !job->announces
                                        ? old_name_of(job, relink->ino)
                                        : NULL;
        if (old &&
            move(root_fd, relink,
                 walks % 2 == 0 && atomic_load(&relink->is_shown) ? &relink->step : &old->step,
                 RELINK_LEAVING))
            return true;
        if (walks > LOOKUPS_BEFORE_RENAME)
            (void)usleep(WALK_PAUSE_US);
    }
    return false;
}

/* The name of one that has been parked is not dropped: on a replica it may be back there by now. */
static void send_vacated(struct fuse_session *session, const struct job *job)
{
    for (size_t i = 0; i < BUFFER_COUNT(&job->vacated, struct vacated); i++) {
        const struct vacated *old = &BUFFER_ITEMS(&job->vacated, struct vacated)[i];
        const struct relink *relink = relink_find(job, old->ino);
        const struct listed_name name = {old->step.ino,
                                         relink && relink->was_parked ? NAME_EXPIRE : NAME_DROP,
                                         name_of(old->step.path)};
        if (!old->is_retaken)
            job_send_name(fuse_session_fd(session), &name);
    }
}

/* Opens the root of the tree that the step is in. */
static int open_tree(struct own_calls *calls, const struct private_ioc_parent *step)
{
    const int root_fd = own_calls_open_root(calls);
    if (root_fd < 0 || step->view == 0)
        return root_fd;
    struct buffer steps = {0};
    int rc = climb(root_fd, *step, &steps);
    if (rc == 0) {
        assert(steps.size > 0);
        const struct private_ioc_parent *way = BUFFER_ITEMS(&steps, struct private_ioc_parent);
        size_t inside = 0;
        while (way[inside].view == step->view)
            inside++;
        const size_t skipped = inside * sizeof(*way);
        const struct buffer rest = {.bytes = steps.bytes + skipped, .size = steps.size - skipped};
        rc = relink_descend(root_fd, &rest, way[inside].ino);
    }
    buffer_free(&steps);
    watchdog_close_own(root_fd);
    return rc;
}

/* A view's directory is parked in that view, or ".." would lead out of the transaction. */
void relink_park_all(struct fuse_session *session, struct own_calls *calls, struct job *job)
{
    const struct relink *first = BUFFER_ITEMS(&job->relinks, struct relink);
    const int root_fd = job->relinks.size > 0 ? open_tree(calls, &first->step) : -1;
    for (size_t i = 0; root_fd >= 0 && i < BUFFER_COUNT(&job->relinks, struct relink); i++) {
        struct relink *relink = &BUFFER_ITEMS(&job->relinks, struct relink)[i];
        atomic_store(&job->relinking, relink);
        relink->was_parked = park(root_fd, job, relink);
        atomic_store(&relink->stage, RELINK_PARKED);
    }
    atomic_store(&job->relinking, NULL);
    atomic_store(&job->has_parked, true);
    if (root_fd >= 0)
        watchdog_close_own(root_fd);
    send_vacated(session, job);
}

void relink_all(struct fuse_session *session, struct own_calls *calls, struct job *job)
{
    int root_fd = -1;
    for (size_t i = 0; i < BUFFER_COUNT(&job->relinks, struct relink); i++) {
        struct relink *relink = &BUFFER_ITEMS(&job->relinks, struct relink)[i];
        const bool in_use = fuse_lowlevel_notify_inval_inode(session, relink->node, -1, 0) == 0;
        if (in_use && root_fd < 0)
            root_fd = own_calls_open_root(calls);
        atomic_store(&job->relinking, relink);
        relink->astray = false;
        const bool is_renewed = in_use && root_fd >= 0 && follow(root_fd, job, relink);
        const struct listed_name name = {relink->step.ino, NAME_EXPIRE, name_of(relink->step.path)};
        if (!is_renewed && relink->step.view == 0 && job->attempts == 1)
            job_send_name(fuse_session_fd(session), &name);
    }
    atomic_store(&job->relinking, NULL);
    if (root_fd >= 0)
        watchdog_close_own(root_fd);
}

static bool is_step_from(const struct private_ioc_parent *step, struct place place)
{
    return step->ino == place.dir && name_equal(name_of(step->path), place.name);
}

struct relink *relink_find(const struct job *job, uint64_t ino)
{
    const struct idmap_slot *slot = job && ino != 0 ? idmap_find(&job->relinked, ino) : NULL;
    return slot ? &BUFFER_ITEMS(&job->relinks, struct relink)[slot->number] : NULL;
}

int relink_add(struct job *job, const struct relink *relink)
{
    struct relink *earlier = relink_find(job, relink->ino);
    if (earlier) {
        memcpy(earlier, relink, sizeof(*relink));
        return 0;
    }
    struct idmap_slot *slot = buffer_reserve(&job->relinks, sizeof(*relink)) == 0
                                  ? idmap_ensure(&job->relinked, relink->ino)
                                  : NULL;
    if (!slot)
        return -ENOMEM;
    slot->number = BUFFER_COUNT(&job->relinks, struct relink);
    return buffer_append(&job->relinks, relink, sizeof(*relink));
}

const struct relink *relink_to(const struct job *job, uint64_t ino, struct place place)
{
    const struct relink *relink = relink_find(job, ino);
    return relink && is_step_from(&relink->step, place) ? relink : NULL;
}

struct relink *relink_under_way(const struct job *job, pid_t thread)
{
    return job && atomic_load(&job->thread) == thread ? atomic_load(&job->relinking) : NULL;
}

/* A directory that is removed may still hold one that is moved, so it stays until all are parked.
 */
int relink_directory_at(const struct job *job, struct place place, uint64_t *ino)
{
    *ino = 0;
    if (!job || job->relinks.size == 0 || atomic_load(&job->has_parked))
        return 0;
    for (size_t i = 0; i < BUFFER_COUNT(&job->vacated, struct vacated); i++) {
        const struct vacated *old = &BUFFER_ITEMS(&job->vacated, struct vacated)[i];
        if (!old->is_first || !is_step_from(&old->step, place))
            continue;
        const struct relink *relink = relink_find(job, old->ino);
        const enum relink_stage stage = relink ? atomic_load(&relink->stage) : RELINK_WAITING;
        if (stage == RELINK_PARKING)
            return -EBUSY;
        *ino = stage < RELINK_PARKING ? old->ino : 0;
        if (*ino != 0)
            break;
    }
    return 0;
}

void relink_carry_over(const struct job *job, struct job *next)
{
    for (size_t i = 0; i < BUFFER_COUNT(&job->relinks, struct relink); i++) {
        const struct relink *relink = &BUFFER_ITEMS(&job->relinks, struct relink)[i];
        if (relink->astray && !relink_find(next, relink->ino))
            (void)relink_add(next,
                             &(struct relink){relink->node, relink->ino, .step = relink->step});
    }
}
