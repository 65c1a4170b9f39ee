#include "cli/supervise.h"

#include "base/util.h"
#include "cli/command.h"
#include "cli/keeper.h"
#include "cli/namespace.h"
#include "cli/run.h"

#include <errno.h>
#include <stdlib.h>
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

static int attend(pid_t keeper, struct pollfd *events, struct inputs *inputs, struct jobs *jobs,
                  struct ending *ending, struct error *error)
{
    int result = -EINPROGRESS; /* until the keeper is released */
    do {
        if (ending->lingered && !ending->killed_by && result == -EINPROGRESS) {
            result = jobs ? jobs_poll(jobs, keeper, error) : 0;
            if (result != -EINPROGRESS)
                keeper_release(keeper);
        }
        inputs_watch(inputs, events + 1);
        if (poll(events, inputs->count + 1, ending->lingered ? JOBS_POLL_MS : -1) > 0)
            inputs_relay(inputs, events + 1);
        forward_signals(events[0].fd, keeper, ending);
    } while (waitpid(keeper, &ending->wait_status, WNOHANG) == 0);
    discard_linger_signal();
    return result == -EINPROGRESS ? 0 : result;
}

static pid_t start_keeper(char **argv, const struct layout *layout, int view_fd,
                          const struct inputs *inputs, const struct inherited_signals *inherited)
{
    pid_t parent = getpid();
    pid_t keeper = fork();
    if (keeper != 0)
        return keeper;

    struct error error;
    if (inputs_install(inputs, &error) < 0 || namespace_enter(layout, view_fd, &error) < 0) {
        command_say("%s", error.text);
        _exit(RUN_EXIT_ERROR);
    }
    keeper_main(parent, argv, inherited);
}

int supervise(char **argv, const struct layout *layout, int view_fd, struct inputs *inputs,
              struct jobs *jobs, struct ending *ending, struct error *error)
{
    sigset_t watched;
    sigset_t all;
    struct inherited_signals inherited;
    choose_signals(&watched);
    (void)sigfillset(&all);
    (void)sigprocmask(SIG_SETMASK, &all, &inherited.mask);
    (void)sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL}, &inherited.child_action);

    *ending = (struct ending){.wait_status = W_EXITCODE(RUN_EXIT_ERROR, 0)};
    struct pollfd *events = calloc(inputs->count + 1, sizeof(*events));
    int signal_fd = events ? signalfd(-1, &watched, SFD_NONBLOCK | SFD_CLOEXEC) : -1;
    pid_t keeper = signal_fd < 0 ? -1 : start_keeper(argv, layout, view_fd, inputs, &inherited);
    int result = keeper < 0 ? error_system(error, -errno, "cannot start %s", argv[0]) : 0;
    if (keeper > 0) {
        sigset_t blocked;
        (void)sigorset(&blocked, &inherited.mask, &watched);
        (void)sigaddset(&blocked, SIGTSTP);
        (void)sigprocmask(SIG_SETMASK, &blocked, NULL);
        events[0] = (struct pollfd){.fd = signal_fd, .events = POLLIN};
        result = attend(keeper, events, inputs, jobs, ending, error);
        take_stop(false); /* the command has ignored it */
    }

    if (signal_fd >= 0)
        (void)close(signal_fd);
    free(events);
    (void)sigaction(SIGCHLD, &inherited.child_action, NULL);
    (void)sigprocmask(SIG_SETMASK, &inherited.mask, NULL);
    return result;
}
