/* The daemon's standard error is a pipe to the waiting process, and a NUL byte in it means "ready".
 * So neither the daemon nor a child of it ever holds the caller's own streams, and a caller that
 * reads those to their end is not kept waiting. */
#include "mount/process/daemon.h"

#include "mount/process/helper.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

static int open_null(void)
{
    const int fd = open("/dev/null", O_RDWR);
    if (fd < 0)
        err(HELPER_EXIT_SYSTEM, "cannot open /dev/null");
    return fd;
}

/* A closed standard stream would lend its number to the next descriptor that is opened. */
static void fill_standard_streams(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
        if (fcntl(fd, F_GETFD) < 0)
            (void)open_null();
    }
}

static void reset_signals(void)
{
    sigset_t none;
    sigemptyset(&none);
    (void)sigprocmask(SIG_SETMASK, &none, NULL);
    (void)signal(SIGCHLD, SIG_DFL); /* if ignored, no child's status could be had */
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN);
}

static _Noreturn void await_daemon(pid_t daemon, int messages)
{
    char text[1024];
    for (ssize_t count; (count = read(messages, text, sizeof(text))) != 0;) {
        if (count < 0 && errno == EINTR)
            continue;
        if (count < 0)
            err(HELPER_EXIT_SYSTEM, "cannot hear from the daemon");
        const size_t length = strnlen(text, (size_t)count);
        (void)fwrite(text, 1, length, stderr);
        if (length < (size_t)count)
            _exit(EXIT_SUCCESS);
    }
    int status = 0;
    if (waitpid(daemon, &status, 0) < 0)
        err(HELPER_EXIT_SYSTEM, "cannot wait for the daemon");
    if (WIFSIGNALED(status))
        errx(HELPER_EXIT_FAILURE, "the daemon died before the store was in service: %s",
             strsignal(WTERMSIG(status)));
    if (WEXITSTATUS(status) == 0)
        errx(HELPER_EXIT_FAILURE, "the daemon was stopped before the store was in service");
    _exit(WEXITSTATUS(status));
}

void daemon_start(bool foreground)
{
    fill_standard_streams();
    reset_signals();
    if (foreground)
        return;

    int messages[2];
    const pid_t parent = getpid();
    const pid_t pid = pipe(messages) < 0 ? -1 : fork();
    if (pid < 0)
        err(HELPER_EXIT_SYSTEM, "cannot start the daemon");
    if (pid > 0) {
        (void)close(messages[1]);
        await_daemon(pid, messages[0]);
    }
    (void)setsid();
    (void)prctl(PR_SET_PDEATHSIG, SIGTERM);
    /* A parent in another pid namespace shows as 0. */
    if (getppid() != parent && getppid() != 0)
        _exit(HELPER_EXIT_FAILURE);
    const int null = open_null();
    (void)dup2(null, STDIN_FILENO);
    (void)dup2(null, STDOUT_FILENO);
    (void)dup2(messages[1], STDERR_FILENO);
    closefrom(STDERR_FILENO + 1);
}

void daemon_ready(void)
{
    (void)prctl(PR_SET_PDEATHSIG, 0);
    (void)fputc('\0', stderr);
    (void)dup2(STDOUT_FILENO, STDERR_FILENO);
}
