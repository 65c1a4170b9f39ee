#include "cli/run/supervise.h"

#include "base/util.h"
#include "cli/run/acls.h"
#include "cli/run/groups.h"
#include "cli/run/mounts/namespace.h"
#include "cli/run/process/exit_status.h"
#include "cli/run/process/jobs.h"
#include "cli/run/process/keeper.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

/* A signal that we inherited as ignored, as under nohup, stays ignored. */
static void choose_signals(sigset_t *watched)
{
    static const int forwarded[] = {SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
    (void)sigemptyset(watched);
    (void)sigaddset(watched, SIGCHLD);
    (void)sigaddset(watched, KEEPER_STOP_SIGNAL);
    (void)sigaddset(watched, KEEPER_LINGER_SIGNAL);
    for (size_t i = 0; i < ARRAY_COUNT(forwarded); i++) {
        struct sigaction action;
        if (sigaction(forwarded[i], NULL, &action) == 0 && action.sa_handler != SIG_IGN)
            (void)sigaddset(watched, forwarded[i]);
    }
}

/* Obeys or discards a pending SIGTSTP. There is none if a SIGCONT has come since. */
static void take_stop(bool obey)
{
    sigset_t stop;
    (void)sigemptyset(&stop);
    (void)sigaddset(&stop, SIGTSTP);
    if (obey) {
        (void)sigprocmask(SIG_UNBLOCK, &stop, NULL);
        (void)sigprocmask(SIG_BLOCK, &stop, NULL);
    } else {
        (void)sigtimedwait(&stop, NULL, &(struct timespec){0});
    }
}

static void discard_linger_signal(void)
{
    sigset_t only;
    (void)sigemptyset(&only);
    (void)sigaddset(&only, KEEPER_LINGER_SIGNAL);
    (void)sigtimedwait(&only, NULL, &(struct timespec){0});
}

static void forward_signals(int signal_fd, pid_t keeper, struct ending *ending)
{
    struct signalfd_siginfo info;
    while (read(signal_fd, &info, sizeof(info)) == sizeof(info)) {
        int number = (int)info.ssi_signo;
        /* The command got Ctrl-C from the terminal as we did, and what it means is up to it. */
        bool typed = info.ssi_code == SI_KERNEL && (number == SIGINT || number == SIGQUIT);
        if (number == KEEPER_STOP_SIGNAL)
            take_stop(true);
        if (number == KEEPER_LINGER_SIGNAL && info.ssi_pid == (uint32_t)keeper)
            ending->lingered = true;
        if (number == SIGCHLD || number == KEEPER_STOP_SIGNAL || number == KEEPER_LINGER_SIGNAL ||
            (typed && !ending->lingered))
            continue;
        if (keeper_is_fatal(number))
            ending->killed_by = number;
        keeper_forward(keeper, number);
    }
}

static int attend(struct run *run, struct jobs *jobs, pid_t keeper, struct pollfd *events,
                  struct ending *ending, struct error *error)
{
    struct inputs *inputs = &run->inputs;
    int result = JOBS_WAITING; /* until the keeper is released */
    do {
        if (ending->lingered && !ending->killed_by && result == JOBS_WAITING) {
            result = run->flags & LAPSEFS_READ_ONLY ? 0 : jobs_poll(jobs, keeper, error);
            if (result != JOBS_WAITING)
                keeper_release(keeper);
        }
        inputs_watch(inputs, events + 1);
        if (poll(events, inputs->count + 1, ending->lingered ? JOBS_POLL_MS : -1) > 0)
            inputs_relay(inputs, events + 1);
        forward_signals(events[0].fd, keeper, ending);
    } while (waitpid(keeper, &ending->wait_status, WNOHANG) == 0);
    discard_linger_signal();
    return result == JOBS_WAITING ? 0 : result;
}

/* Why the keeper could not start the command. It lies in memory that both processes share. */
struct refusal {
    int result;
    struct error error;
};

static pid_t start_keeper(const struct run *run, int view_fd, const struct interceptor *interceptor,
                          const struct inherited_signals *inherited, struct refusal *refusal)
{
    pid_t parent = getpid();
    pid_t keeper = fork();
    if (keeper != 0)
        return keeper;

    refusal->result = inputs_install(&run->inputs, &refusal->error);
    if (refusal->result == 0)
        refusal->result = namespace_enter(&run->layout, view_fd, interceptor,
                                          run->confine ? &run->confinement : NULL, &refusal->error);
    if (refusal->result < 0)
        _exit(RUN_EXIT_ERROR);
    keeper_main(parent, run->argv, inherited);
}

/* A command whose calls nobody would answer is ended. */
static int start_intercepting(const struct run *run, struct lapsefs_txn *txn, pid_t keeper,
                              struct interceptor *interceptor, struct error *error)
{
    locks_attach(run->file_locks, txn, keeper);
    const int result = interceptor_start(interceptor);
    if (result == 0)
        return 0;
    keeper_forward(keeper, SIGKILL);
    return error_system(error, result, "cannot start %s", run->argv[0]);
}

static int run_keeper(struct run *run, struct lapsefs_txn *txn, struct interceptor *interceptor,
                      struct refusal *refusal, struct ending *ending, struct error *error)
{
    struct jobs jobs;
    jobs_init(&jobs, &run->layout, lapsefs_txn_dirfd(txn), run->job_timeout_ms);
    sigset_t watched;
    sigset_t all;
    struct inherited_signals inherited;
    choose_signals(&watched);
    (void)sigfillset(&all);
    (void)sigprocmask(SIG_SETMASK, &all, &inherited.mask);
    (void)sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL}, &inherited.child_action);

    *ending = (struct ending){.wait_status = W_EXITCODE(RUN_EXIT_ERROR, 0)};
    struct pollfd *events = calloc(run->inputs.count + 1, sizeof(*events));
    int signal_fd = events ? signalfd(-1, &watched, SFD_NONBLOCK | SFD_CLOEXEC) : -1;
    pid_t keeper =
        signal_fd < 0 ? -1
                      : start_keeper(run, lapsefs_txn_dirfd(txn), interceptor, &inherited, refusal);
    int result = keeper < 0 ? error_system(error, -errno, "cannot start %s", run->argv[0]) : 0;
    if (keeper > 0) {
        result = start_intercepting(run, txn, keeper, interceptor, error);
        sigset_t blocked;
        (void)sigorset(&blocked, &inherited.mask, &watched);
        (void)sigaddset(&blocked, SIGTSTP);
        (void)sigprocmask(SIG_SETMASK, &blocked, NULL);
        events[0] = (struct pollfd){.fd = signal_fd, .events = POLLIN};
        const int waited = attend(run, &jobs, keeper, events, ending, error);
        result = result < 0 ? result : waited;
        interceptor_stop(interceptor);
        locks_detach(run->file_locks);
        take_stop(false); /* the command has ignored it */
    }

    if (signal_fd >= 0)
        (void)close(signal_fd);
    free(events);
    (void)sigaction(SIGCHLD, &inherited.child_action, NULL);
    (void)sigprocmask(SIG_SETMASK, &inherited.mask, NULL);
    return result;
}

static int run_or_refuse(struct run *run, struct lapsefs_txn *txn, struct interceptor *interceptor,
                         struct ending *ending, struct error *error)
{
    struct refusal *refusal =
        mmap(NULL, sizeof(*refusal), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (refusal == MAP_FAILED)
        return error_system(error, -errno, "cannot start %s", run->argv[0]);
    int result = run_keeper(run, txn, interceptor, refusal, ending, error);
    if (refusal->result < 0) {
        result = refusal->result;
        *error = refusal->error;
    }
    (void)munmap(refusal, sizeof(*refusal));
    return result;
}

int supervise(struct run *run, struct lapsefs_txn *txn, struct ending *ending, struct error *error)
{
    struct groups *groups;
    int result = groups_open(lapsefs_txn_dirfd(txn), &groups);
    if (result < 0)
        return error_system(error, result, "cannot start %s", run->argv[0]);
    struct acls acls = {.denied = false};
    const struct intercept_table tables[] = {locks_table(run->file_locks), groups_table(groups),
                                             acls_table(&acls)};
    struct interceptor *interceptor = NULL;
    result = interceptor_open(tables, ARRAY_COUNT(tables), &interceptor);
    if (result < 0)
        (void)error_system(error, result, "cannot start %s", run->argv[0]);
    else
        result = run_or_refuse(run, txn, interceptor, ending, error);
    interceptor_close(interceptor);
    if (result == 0 && ending->wait_status == 0 && !ending->killed_by)
        result = acls.denied ? acls_check(&acls, error) : groups_check(groups, error);
    groups_close(groups);
    return result;
}
