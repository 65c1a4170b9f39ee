#include "base/subprocess.h"

#include <errno.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

int subprocess_run(const char *const argv[])
{
    pid_t pid;
    const int result = posix_spawnp(&pid, argv[0], NULL, NULL, (char *const *)argv, environ);
    if (result != 0)
        return -result;
    int status;
    while (waitpid(pid, &status, 0) < 0) {
        if (errno != EINTR)
            return -errno;
    }
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}
