/* Answering the run's calls: which are intercepted, and what each must do first. */
#include "cli/locks/state.h"

#include "base/monotonic.h"
#include "base/quote.h"
#include "cli/command.h"
#include "cli/locks/holder.h"

#include <errno.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* A call that has been let through has yet to take the view's lock, which would then look released.
 * One that takes longer than this is still safe, as the commit takes its lock again. */
#define GRANT_NS (10 * NS_PER_MS)
#define CHECK_NS (500 * NS_PER_MS)

enum {
    POLLING_REFUSALS = 16, /* after which the command counts as waiting for the lock */
    CHECKS_PER_TEST = 10
};

bool locks_just_granted(const struct locked_file *file)
{
    return monotonic_ns() < file->granted_ns + GRANT_NS;
}

static int ask_to_catch_up(const struct locks *locks, struct lapsefs_ioc_catch_up *request)
{
    request->id = lapsefs_txn_id(locks->txn);
    return ioctl(lapsefs_txn_dirfd(locks->txn), LAPSEFS_IOC_CATCH_UP, request) < 0 ? -errno : 0;
}

/* A read-only run that has met no holder keeps its snapshot if it must: it is one instant. */
static int catch_up(struct locks *locks, struct locked_file *file, pid_t thread)
{
    struct lapsefs_ioc_catch_up request = {.ino = file->granted_ns == 0 ? file->ino : 0,
                                           .pid = (uint32_t)thread};
    (void)syncfs(file->real.fd); /* for what the last holder stored through a mapping */
    const int rc = ask_to_catch_up(locks, &request);
    const bool contended = file->refusals > 0;
    file->refusals = 0;
    if (rc == -EAGAIN && locks->options.read_only && !contended)
        return 0;
    if (rc == -EAGAIN)
        locks_lose(locks, (struct loss){LOSS_CHANGED, file, .conflict = request.conflict});
    return rc;
}

static bool shares_a_mapping(struct locks *locks, const struct locked_file *file, pid_t thread)
{
    const struct filelock any = {FILELOCK_ALL_BYTES, FILELOCK_EXCLUSIVE};
    struct flock found;
    if (filelock_find_conflict(file->real.fd, any, 0, &found) < 0 || found.l_type != F_RDLCK ||
        !(holder_maps(found.l_pid, file->real.fd) || holder_maps(thread, file->real.fd)))
        return false;
    locks_lose(locks, (struct loss){LOSS_MAPPED, .file = file, .lock = any});
    return true;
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
    else if (rc == 0 && ask_to_catch_up(locks, &request) == -EAGAIN && file->refusals > 0)
        locks_lose(locks, (struct loss){LOSS_CHANGED, file, .conflict = request.conflict});
    file->refusals = 0;
    return locks->loss == LOSS_NONE ? INTERCEPT_PASS : INTERCEPT_LATER;
}

int locks_grant(struct locks *locks, struct locked_file *file, const struct lock_call *call,
                struct filelock *missing)
{
    if (file->is_foreign)
        return grant_foreign(locks, file, call, missing);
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
    return rc < 0 ? -ENOLCK : INTERCEPT_PASS; /* a doomed transaction's error is told at its end */
}

static int test(const struct locked_file *file, const struct lock_call *call)
{
    struct flock found;
    const int rc = filelock_find_conflict(file->real.fd, call->lock, 0, &found);
    if (rc < 0)
        return rc;
    return found.l_type == F_UNLCK ? INTERCEPT_PASS : lock_call_report(call, &found);
}

static int refuse_lease(struct locks *locks)
{
    if (!locks->has_refused_lease)
        command_say("refused a lease: it would not hear of opens outside the transaction");
    locks->has_refused_lease = true;
    return -EAGAIN;
}

static int take(struct locks *locks, struct locked_file *file, const struct lock_call *call)
{
    struct filelock missing;
    const int answer = locks_grant(locks, file, call, &missing);
    if (answer == -EAGAIN && file->refusals >= POLLING_REFUSALS &&
        locks_is_overdue(locks, file->refused_ns)) {
        locks_lose(locks, (struct loss){LOSS_TIMEOUT, .file = file, .lock = missing});
        return INTERCEPT_LATER;
    }
    if (answer != -EAGAIN || call->action == LOCK_TRY)
        return answer;
    const int rc = waiter_start(locks, file, call, missing);
    if (rc < 0)
        locks_lose(locks, (struct loss){LOSS_ERROR, file, .error = rc});
    return INTERCEPT_LATER;
}

static int serve(struct locks *locks, struct locked_file *file, const struct lock_call *call)
{
    const bool takes = call->action == LOCK_TRY || call->action == LOCK_WAIT;
    if (file->is_foreign)
        return takes ? take(locks, file, call) : INTERCEPT_PASS;
    if (call->action == LOCK_LEASE)
        return refuse_lease(locks);
    if (takes)
        locked_files_note_request(&locks->files, file, call->lock);
    if (!filelock_is_flock(call->lock.range) && shares_a_mapping(locks, file, call->call.thread))
        return INTERCEPT_LATER;
    return takes ? take(locks, file, call) : test(file, call);
}

/* Once the attempt is lost no call is answered, so that the command does no more before it ends. */
static int handle(struct locks *locks, const struct intercepted *intercepted,
                  int (*decode)(const struct intercepted *, uint64_t, struct lock_call *))
{
    struct locked_file *file = NULL;
    struct lock_call call = {.lock.mode = FILELOCK_NONE};
    uint64_t size = 0;
    pthread_mutex_lock(&locks->mutex);
    int rc = locked_files_find(&locks->files, intercepted, &size, &file);
    if (rc == 0 && file)
        rc = decode(intercepted, size, &call);
    if (rc < 0 && intercepted_is_waiting(intercepted) && lapsefs_txn_error(locks->txn) == 0)
        locks_lose(locks,
                   (struct loss){rc == -ESTALE ? LOSS_MOVED : LOSS_ERROR, file, .error = rc});
    int answer = rc < 0 ? -ENOLCK : INTERCEPT_PASS;
    if (locks->loss != LOSS_NONE)
        answer = (file && !file->is_foreign) || rc < 0 ? INTERCEPT_LATER : answer;
    else if (rc == 0 && file && call.lock.mode != FILELOCK_NONE)
        answer = serve(locks, file, &call);
    pthread_mutex_unlock(&locks->mutex);
    return answer;
}

static int on_flock(void *context, const struct intercepted *call)
{
    return handle(context, call, lock_call_decode_flock);
}

static int on_fcntl(void *context, const struct intercepted *call)
{
    return handle(context, call, lock_call_decode_fcntl);
}

/* From here on the daemon leaves the real locks to us. */
static void on_started(void *context)
{
    (void)ask_to_catch_up(context, &(struct lapsefs_ioc_catch_up){.ino = 0});
}

/* Returns whether any shared lock is still held. */
static bool release_unused(struct locks *locks)
{
    bool held = false;
    struct idmap_slot *cursor = NULL;
    for (struct locked_file *file; (file = locked_files_next(&locks->files, &cursor));) {
        if (!locks_just_granted(file))
            real_file_release_shared(&file->real, locked_file_is_in_use, file);
        held |= file->real.shared.count > 0;
    }
    return held;
}

/* A command that polls for a change outside would wait for ever, and the user not know why. */
static void tell_of_change(struct locks *locks)
{
    struct lapsefs_ioc_catch_up request = {.flags = LAPSEFS_CATCH_UP_TEST};
    if (ask_to_catch_up(locks, &request) != -EAGAIN || request.conflict[0] == '\0')
        return;
    locks->has_told_of_change = true;
    (void)fprintf(stderr, "%s: ", program_invocation_short_name);
    quote_for_people(stderr, request.conflict);
    (void)fputs(": has changed since the command read it; the command will not see that, and can "
                "commit no change\n",
                stderr);
}

static void check_transaction(struct locks *locks)
{
    struct lapsefs_ioc_catch_up request = {.ino = 0};
    if (lapsefs_txn_error(locks->txn) == -EAGAIN && ask_to_catch_up(locks, &request) == -EAGAIN)
        locks_lose(locks, (struct loss){LOSS_SPINNING, .conflict = request.conflict});
    else if (++locks->checks % CHECKS_PER_TEST == 0 && !locks->has_told_of_change &&
             !locks->options.read_only)
        tell_of_change(locks);
}

static int on_tick(void *context)
{
    struct locks *locks = context;
    pthread_mutex_lock(&locks->mutex);
    const uint64_t now = monotonic_ns();
    const bool waiting = waiters_tend(locks, false);
    if (locks->release_ns != 0 && now >= locks->release_ns)
        locks->release_ns = release_unused(locks) ? now + GRANT_NS : 0;
    if (now >= locks->check_ns + CHECK_NS) {
        locks->check_ns = now;
        check_transaction(locks);
    }
    const bool busy = waiting || locks->release_ns != 0;
    pthread_mutex_unlock(&locks->mutex);
    return (int)((busy ? GRANT_NS : CHECK_NS) / NS_PER_MS);
}

#define FCNTL_RULES(command)                          \
    {"fcntl", 1, UINT32_MAX, (command), on_fcntl},    \
    {                                                 \
        "fcntl64", 1, UINT32_MAX, (command), on_fcntl \
    }

struct intercept_table locks_table(struct locks *locks)
{
    static const struct intercept_rule rules[] = {
        {"flock", 0, 0, 0, on_flock},    FCNTL_RULES(LOCK_CALL_GETLK),
        FCNTL_RULES(LOCK_CALL_SETLK),    FCNTL_RULES(LOCK_CALL_SETLKW),
        FCNTL_RULES(LOCK_CALL_GETLK64),  FCNTL_RULES(LOCK_CALL_SETLK64),
        FCNTL_RULES(LOCK_CALL_SETLKW64), FCNTL_RULES(F_OFD_GETLK),
        FCNTL_RULES(F_OFD_SETLK),        FCNTL_RULES(F_OFD_SETLKW),
        FCNTL_RULES(F_SETLEASE),
    };
    return (struct intercept_table){rules, ARRAY_COUNT(rules), on_started, on_tick, locks};
}
