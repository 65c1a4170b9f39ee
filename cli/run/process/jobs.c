#include "cli/run/process/jobs.h"

#include "base/monotonic.h"
#include "cli/command.h"
#include "cli/run/process/survivors.h"
#include "fs/private_ioctl.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/ioctl.h>

enum {
    IDLE_PARTS = 5 /* jobs must be idle for one such part of the timeout */
};

#define AGENTS_IDLE_NS (30 * NS_PER_MS)
/* The daemon renews a process's time of writing only now and then. */
#define CLOCK_SLACK_NS (200 * NS_PER_MS)

/* What stands between the transaction and its commit, worst first. */
struct findings {
    const struct process *unfinished;
    const char *cause;
    const struct process *last_writer;
    const struct process *job;
    bool running;
};

void jobs_init(struct jobs *jobs, const struct layout *layout, int view_fd, uint32_t timeout_ms)
{
    *jobs = (struct jobs){layout, view_fd, .timeout_ns = timeout_ms * NS_PER_MS};
    (void)clock_gettime(CLOCK_REALTIME, &jobs->began);
}

/* A daemon of the first release knows of no changes. */
static struct private_ioc_activity activity_of(const struct jobs *jobs, pid_t inner_pid)
{
    struct private_ioc_activity activity = {.inner_pid = (uint64_t)inner_pid};
    if (ioctl(jobs->view_fd, PRIVATE_IOC_ACTIVITY, &activity) < 0)
        activity = (struct private_ioc_activity){.idle_ns = UINT64_MAX};
    return activity;
}

static struct findings examine(const struct jobs *jobs, const struct survivors *survivors)
{
    struct findings found = {0};
    uint64_t least_idle_ns = UINT64_MAX;
    for (size_t i = 0; i < survivors->count && !found.unfinished; i++) {
        const struct survivor *survivor = &survivors->items[i];
        const uint64_t idle_ns = activity_of(jobs, survivor->process.inner_pid).idle_ns;
        /* An older change was made by an earlier process with this pid. */
        const bool wrote = idle_ns < survivor->age_ns + CLOCK_SLACK_NS;
        if (wrote && !survivor->agent)
            found.cause = "has changed the store and is still running";
        else if (survivor_writes_to_view(survivor, jobs->layout, jobs->began))
            found.cause = "still has a changed file open for writing";
        if (found.cause)
            found.unfinished = &survivor->process;
        if (wrote && idle_ns < least_idle_ns) {
            least_idle_ns = idle_ns;
            found.last_writer = &survivor->process;
        }
        if (!survivor->agent && !found.job)
            found.job = &survivor->process;
        found.running |= survivor->process.state == 'R' || survivor->process.state == 'D';
    }
    return found;
}

static int give_up(const struct jobs *jobs, const struct findings *found, struct error *error)
{
    char who[PROCESS_TEXT_BYTES];
    process_describe(found->unfinished ? found->unfinished : found->last_writer, who);
    return error_set(error, -EBUSY,
                     "%s, which the command left behind, %s after %" PRIu64 " ms; nothing was "
                     "committed; make the command wait for it, or raise --job-timeout",
                     who, found->unfinished ? found->cause : "is still changing the store",
                     jobs->timeout_ns / NS_PER_MS);
}

/* False if the view has changed since we looked. */
static bool leave(struct jobs *jobs, const struct findings *found)
{
    if (ioctl(jobs->view_fd, PRIVATE_IOC_SEAL, &jobs->changes) < 0 && errno == EAGAIN)
        return false;
    char who[PROCESS_TEXT_BYTES];
    process_describe(found->job, who);
    if (found->job)
        command_say("not waiting for %s, which has changed nothing; it loses the store", who);
    return true;
}

static int judge(struct jobs *jobs, const struct survivors *survivors, struct error *error)
{
    const struct findings found = examine(jobs, survivors);
    const uint64_t now_ns = monotonic_ns();
    uint64_t needed_ns = jobs->timeout_ns / IDLE_PARTS;
    if (!found.job && !found.running && jobs->idle_since_ns == jobs->ended_ns)
        needed_ns = min_u64(needed_ns, AGENTS_IDLE_NS);
    if (!found.unfinished && now_ns - jobs->idle_since_ns >= needed_ns && leave(jobs, &found))
        return 0;
    if (now_ns - jobs->ended_ns < jobs->timeout_ns)
        return JOBS_WAITING;
    return give_up(jobs, &found, error);
}

int jobs_poll(struct jobs *jobs, pid_t keeper, struct error *error)
{
    assert(keeper > 0);
    const uint64_t changes = activity_of(jobs, 0).changes;
    if (jobs->ended_ns == 0)
        jobs->ended_ns = jobs->idle_since_ns = monotonic_ns();
    else if (changes != jobs->changes)
        jobs->idle_since_ns = monotonic_ns();
    jobs->changes = changes;

    struct survivors survivors;
    int result = survivors_list(keeper, &survivors);
    if (result < 0)
        (void)error_system(error, result, "cannot list the processes that the command left behind");
    else
        result = judge(jobs, &survivors, error);
    free(survivors.items);
    return result;
}
