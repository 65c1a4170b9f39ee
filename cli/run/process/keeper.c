#include "cli/run/process/keeper.h"

#include "cli/command.h"
#include "cli/run/process/exit_status.h"

#include <assert.h>
#include <dirent.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define ORDER_SIGNAL SIGRTMIN /* queued, so that no order merges with another signal */

enum {
    GRACE_SECONDS = 5
};

bool keeper_is_fatal(int signal_number)
{
    return signal_number == SIGHUP || signal_number == SIGINT || signal_number == SIGQUIT ||
           signal_number == SIGTERM;
}

void keeper_forward(pid_t keeper, int signal_number)
{
    assert(keeper > 0);
    (void)sigqueue(keeper, ORDER_SIGNAL, (union sigval){.sival_int = signal_number});
}

void keeper_release(pid_t keeper)
{
    assert(keeper > 0);
    keeper_forward(keeper, 0);
}

void keeper_end_as(int wait_status)
{
    if (WIFEXITED(wait_status))
        _exit(WEXITSTATUS(wait_status));

    /* A shell leaves its loop after Ctrl-C only if its child died of the signal. */
    int signal_number = WTERMSIG(wait_status);
    sigset_t only;
    (void)sigemptyset(&only);
    (void)sigaddset(&only, signal_number);
    (void)prctl(PR_SET_DUMPABLE, 0); /* our core would overwrite the command's */
    (void)signal(signal_number, SIG_DFL);
    (void)sigprocmask(SIG_UNBLOCK, &only, NULL);
    (void)raise(signal_number);
    _exit(128 + signal_number);
}

static _Noreturn void become_command(pid_t keeper, char **argv,
                                     const struct inherited_signals *inherited)
{
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) < 0 || getppid() != keeper)
        _exit(RUN_EXIT_ERROR);
    (void)sigaction(SIGCHLD, &inherited->child_action, NULL);
    (void)sigprocmask(SIG_SETMASK, &inherited->mask, NULL);
    execvp(argv[0], argv);

    int code = errno;
    bool searched = code == ENOENT && !strchr(argv[0], '/');
    command_say("%s: %s", argv[0], searched ? "command not found" : strerror(code));
    _exit(code == ENOENT ? RUN_EXIT_NOT_FOUND : RUN_EXIT_CANNOT_EXECUTE);
}

/* Signals only our own children, whose ids cannot be reused until we have waited for them. */
static size_t kill_children(void)
{
    DIR *processes = opendir("/proc");
    if (!processes)
        return 0;
    size_t killed = 0;
    for (const struct dirent *entry; (entry = readdir(processes));) {
        pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        siginfo_t unused;
        bool ours = pid > 0 && waitid(P_PID, (id_t)pid, &unused, WEXITED | WNOHANG | WNOWAIT) == 0;
        if (ours && kill(pid, SIGKILL) == 0)
            killed++;
    }
    (void)closedir(processes);
    return killed;
}

/* Each generation that dies leaves the next one to us. */
static void kill_descendants(void)
{
    for (size_t killed; (killed = kill_children()) > 0;)
        while (killed-- > 0)
            (void)wait(NULL);
}

struct keeper {
    pid_t parent;
    pid_t command; /* 0 once it has succeeded */
    bool sweep;    /* the run was killed, so nothing may outlive the command */
    bool counting; /* the command's grace is running out */
    bool stopped;  /* we have stopped the parent */
};

/* Ctrl-Z reaches the whole group, but an editor or a shell may stop only itself. */
static void mirror_stop(struct keeper *keeper, bool stopped)
{
    if ((stopped || keeper->stopped) && getppid() == keeper->parent) {
        (void)kill(keeper->parent, stopped ? SIGTSTP : SIGCONT);
        if (stopped)
            (void)kill(keeper->parent, KEEPER_STOP_SIGNAL);
    }
    keeper->stopped = stopped;
}

static void reap(struct keeper *keeper)
{
    const bool lingering = keeper->command == 0;
    int status;
    pid_t pid;
    while ((pid = waitpid(-1, &status, WNOHANG | WUNTRACED | WCONTINUED)) > 0) {
        if (pid != keeper->command)
            continue;
        mirror_stop(keeper, WIFSTOPPED(status));
        if (WIFSTOPPED(status) || WIFCONTINUED(status))
            continue;
        if (keeper->sweep || WIFSIGNALED(status))
            kill_descendants();
        if (status != 0)
            keeper_end_as(status);
        keeper->command = 0;
    }
    if (keeper->command == 0 && pid < 0)
        keeper_end_as(0);
    if (keeper->command == 0 && !lingering)
        (void)kill(keeper->parent, KEEPER_LINGER_SIGNAL);
}

static void obey_lingering(int signal_number)
{
    if (keeper_is_fatal(signal_number))
        kill_descendants();
    if (keeper_is_fatal(signal_number) || signal_number == 0)
        keeper_end_as(0);
}

static void obey(struct keeper *keeper, int signal_number)
{
    if (keeper->command == 0) {
        obey_lingering(signal_number);
        return;
    }
    (void)kill(keeper->command, signal_number);
    if (keeper_is_fatal(signal_number) && !keeper->counting) {
        keeper->sweep = true;
        keeper->counting = true;
        (void)alarm(GRACE_SECONDS);
    }
}

/* What a terminal's keys, `fg` and `bg` send to a job's process group. */
static bool is_job_control(const siginfo_t *info)
{
    const int number = info->si_signo;
    return number == SIGTSTP || number == SIGCONT ||
           (info->si_code == SI_KERNEL && (number == SIGINT || number == SIGQUIT));
}

/* A command that has left our process group, as timeout(1) does, misses the terminal's signals. */
static void pass_to_own_group(const struct keeper *keeper, int signal_number)
{
    const pid_t group = getpgid(keeper->command);
    if (group != getpgrp())
        (void)kill(group == keeper->command ? -group : keeper->command, signal_number);
}

void keeper_main(pid_t parent, char **argv, const struct inherited_signals *inherited)
{
    if (prctl(PR_SET_CHILD_SUBREAPER, 1) < 0 || prctl(PR_SET_PDEATHSIG, SIGCHLD) < 0 ||
        getppid() != parent)
        _exit(RUN_EXIT_ERROR);
    pid_t self = getpid();
    struct keeper keeper = {.parent = parent, .command = fork()};
    if (keeper.command < 0) {
        command_say("cannot start %s: %s", argv[0], strerror(errno));
        _exit(RUN_EXIT_ERROR);
    }
    if (keeper.command == 0)
        become_command(self, argv, inherited);
    closefrom(0); /* the transaction must end with our parent, and a pipe with the command */

    sigset_t all;
    (void)sigfillset(&all);
    for (;;) {
        siginfo_t info;
        int signal_number = sigwaitinfo(&all, &info);
        if (getppid() != parent || (signal_number == SIGALRM && keeper.counting)) {
            kill_descendants();
            keeper_end_as(W_EXITCODE(0, SIGKILL));
        }
        if (signal_number == ORDER_SIGNAL && info.si_pid == parent)
            obey(&keeper, info.si_value.sival_int);
        else if (keeper_is_fatal(signal_number) && info.si_code == SI_USER)
            keeper.sweep = true; /* sent to the group: the command may exit before the order */
        else if (signal_number > 0 && keeper.command != 0 && is_job_control(&info))
            pass_to_own_group(&keeper, signal_number);
        else
            reap(&keeper);
    }
}
