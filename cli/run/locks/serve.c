/* Answering the run's calls: which are intercepted, and what each must do first. */
#include "cli/run/locks/locks.h"

#include "base/monotonic.h"
#include "base/quote.h"
#include "cli/command.h"
#include "cli/run/locks/grant.h"
#include "cli/run/locks/holder.h"
#include "cli/run/locks/loss.h"
#include "cli/run/locks/wait.h"

#include <errno.h>

#define CHECK_NS (500 * NS_PER_MS)

enum {
    POLLING_REFUSALS = 16, /* after which the command counts as waiting for the lock */
    CHECKS_PER_TEST = 10
};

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
        locked_files_add_request(&locks->files, file, call->lock);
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
        locks_lose(locks, (struct loss){real_file_is_gone(rc) ? LOSS_MOVED : LOSS_ERROR, file,
                                        .error = rc});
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

/* From here on the daemon leaves the real locks to us. The command is running already, and may have
 * told others that its snapshot is taken. */
static void on_started(void *context)
{
    (void)locks_ask_to_catch_up(context,
                                &(struct lapsefs_ioc_catch_up){.flags = LAPSEFS_CATCH_UP_STAY});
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
static void warn_of_change(struct locks *locks)
{
    struct lapsefs_ioc_catch_up request = {.flags = LAPSEFS_CATCH_UP_TEST};
    if (locks_ask_to_catch_up(locks, &request) != -EAGAIN || request.conflict[0] == '\0')
        return;
    locks->has_warned_of_change = true;
    (void)fprintf(stderr, "%s: ", program_invocation_short_name);
    quote_for_people(stderr, request.conflict);
    (void)fputs(": has changed since the command read it; the command will not see that, and can "
                "commit no change\n",
                stderr);
}

static void check_transaction(struct locks *locks)
{
    struct lapsefs_ioc_catch_up request = {.ino = 0};
    if (lapsefs_txn_error(locks->txn) == -EAGAIN &&
        locks_ask_to_catch_up(locks, &request) == -EAGAIN)
        locks_lose(locks, (struct loss){LOSS_SPINNING, .conflict = request.conflict});
    else if (++locks->checks % CHECKS_PER_TEST == 0 && !locks->has_warned_of_change &&
             !locks->options.read_only)
        warn_of_change(locks);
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
    return (struct intercept_table){rules, ARRAY_COUNT(rules), on_started, on_tick,
                                    locks, .is_relayed = true};
}
