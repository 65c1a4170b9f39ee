/* Other processes that lock or map a file, as far as /proc shows them. */
#ifndef CLI_RUN_LOCKS_HOLDER_H
#define CLI_RUN_LOCKS_HOLDER_H

#include "base/filelock.h"

#include <stdio.h>

/* A process that holds a lock in this one's way, on the file that `fd` is open on; 0 if none can be
 * named. It can take milliseconds. */
pid_t holder_find(int fd, struct filelock lock);

/* "process 812 (sqlite3)", or "another process". */
void holder_print(FILE *out, pid_t pid);

/* Whether the process has a shared and writable mapping of the file that `fd` is open on. */
bool holder_maps(pid_t pid, int fd);

#endif
