#include "cli/run/locks/grant.h"

#include "base/monotonic.h"
#include "cli/run/locks/foreign.h"
#include "cli/run/locks/loss.h"

#include <assert.h>
#include <errno.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

bool locks_just_granted(const struct locked_file *file)
{
    return monotonic_ns() < file->granted_ns + GRANT_NS;
}

int locks_ask_to_catch_up(const struct locks *locks, struct lapsefs_ioc_catch_up *request)
{
    request->id = lapsefs_txn_id(locks->txn);
    return ioctl(lapsefs_txn_dirfd(locks->txn), LAPSEFS_IOC_CATCH_UP, request) < 0 ? -errno : 0;
}

/* A read-only run that cannot catch up keeps its snapshot, which is still consistent, unless it
 * had to wait for the lock. */
static int catch_up(struct locks *locks, struct locked_file *file, pid_t thread)
{
    struct lapsefs_ioc_catch_up request = {.ino = file->granted_ns == 0 ? file->ino : 0,
                                           .pid = (uint32_t)thread};
    (void)syscall(SYS_syncfs, file->real.fd, LAPSEFS_SYNCFS_PAGES_ONLY); /* the last holder's */
    const int rc = locks_ask_to_catch_up(locks, &request);
    const bool contended = file->refusals > 0;
    file->refusals = 0;
    if (rc == -EAGAIN && locks->options.read_only && !contended)
        return 0;
    if (rc == -EAGAIN)
        locks_lose(locks, (struct loss){LOSS_CHANGED, file, .conflict = request.conflict});
    return rc;
}

/* The lock may have nothing to do with the store, so only a run that has had to wait for it is lost
 * if it cannot catch up. Any other conflict is left for the commit to find. */
static int grant_foreign(struct locks *locks, struct locked_file *file,
                         const struct lock_call *call, struct filelock *missing)
{
    const int rc = foreign_try(file, call, missing);
    if (rc == -EAGAIN) {
        file->refused_ns = file->refusals++ == 0 ? monotonic_ns() : file->refused_ns;
        return rc;
    }
    struct lapsefs_ioc_catch_up request = {.ino = 0};
    if (rc == -ENOMEM)
        locks_lose(locks, (struct loss){LOSS_ERROR, file, .error = rc});
    else if (rc == 0 && locks_ask_to_catch_up(locks, &request) == -EAGAIN && file->refusals > 0)
        locks_lose(locks, (struct loss){LOSS_CHANGED, file, .conflict = request.conflict});
    file->refusals = 0;
    return locks->loss == LOSS_NONE ? INTERCEPT_PASS : INTERCEPT_LATER;
}

int locks_grant(struct locks *locks, struct locked_file *file, const struct lock_call *call,
                struct filelock *missing)
{
    assert(locks->txn && call->lock.mode != FILELOCK_NONE);
    if (file->is_foreign)
        return grant_foreign(locks, file, call, missing);
    if (locks->options.is_nested && file->granted_ns == 0 && file->refusals == 0)
        (void)locks_ask_to_catch_up(
            locks, &(struct lapsefs_ioc_catch_up){.ino = file->ino,
                                                  .pid = (uint32_t)call->call.thread,
                                                  .flags = LAPSEFS_CATCH_UP_STAY});
    const bool held = real_file_holds(&file->real, call->lock);
    int rc = real_file_try(&file->real, call->lock, missing);
    if (rc == -EAGAIN && file->refusals++ == 0)
        file->refused_ns = monotonic_ns();
    if (rc == -EAGAIN)
        return rc;
    if (rc == 0 && call->lock.mode == FILELOCK_SHARED)
        rc = rangeset_add(&file->was_shared, call->lock.range);
    if (rc < 0)
        locks_lose(locks, (struct loss){LOSS_ERROR, file, .error = rc});
    else if (!held || file->refusals > 0)
        rc = catch_up(locks, file, call->call.thread);
    file->granted_ns = monotonic_ns();
    locks->release_ns = file->granted_ns + GRANT_NS;
    if (locks->loss != LOSS_NONE)
        return INTERCEPT_LATER;
    return rc < 0 ? -ENOLCK : INTERCEPT_PASS; /* the attempt reports the error when it ends */
}
