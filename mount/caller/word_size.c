/* The program's own file may lie in this very store, where the engine's thread must not read. Its
 * auxiliary vector serves as well: that is pairs of a small type and a value, in its own words. */
#include "mount/caller/word_size.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

enum {
    PROC_PATH_BYTES = 32,
    PAIRS = 8, /* the page size, which is never 0, is among the first */
};

enum caller_answer caller_is_32_bit(pid_t pid)
{
    if (!caller_is_in_proc(pid))
        return CALLER_UNKNOWN;
    char path[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/%d/auxv", pid);
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return errno == ESRCH ? CALLER_NO : CALLER_UNKNOWN;
    uint64_t pairs[PAIRS][2] = {{0}};
    const ssize_t count = read(fd, pairs, sizeof(pairs));
    (void)close(fd);
    if (count < 0)
        return CALLER_UNKNOWN;
    /* Read as a 64-bit type, a 32-bit pair is no small number. */
    for (size_t i = 0; i < PAIRS; i++) {
        if (pairs[i][0] > UINT32_MAX)
            return CALLER_YES;
    }
    return CALLER_NO;
}
