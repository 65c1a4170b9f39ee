/* What /proc says of a process or a thread. */
#ifndef BASE_PROCESS_H
#define BASE_PROCESS_H

#include <sys/types.h>

struct process {
    pid_t pid;       /* of the process, if a thread was asked about */
    pid_t inner_pid; /* the same, in its own pid namespace: those outside and inside agree on it */
    pid_t parent;
    char state; /* R, S, D, T, Z and so on */
    char name[64];
};

int process_read(pid_t id, struct process *process);

#endif
