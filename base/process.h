/* What /proc says of a process or a thread. */
#ifndef BASE_PROCESS_H
#define BASE_PROCESS_H

#include <sys/types.h>

enum {
    PROCESS_TEXT_BYTES = 160
};

struct process {
    pid_t pid;       /* of the process, if a thread was asked about */
    pid_t inner_pid; /* the same, in its own pid namespace: those outside and inside agree on it */
    pid_t parent;
    char state; /* R, S, D, T, Z and so on */
    char name[64];
};

int process_read(pid_t id, struct process *process);

/* "NAME (pid N)", for a message. Accepts NULL. */
void process_describe(const struct process *process, char text[PROCESS_TEXT_BYTES]);

#endif
