#include "base/process.h"

#include "base/quote.h"
#include "base/textfile.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    STATUS_BYTES = 8192
};

/* The last number on the line that `key` starts, or 0. */
static pid_t last_number(const char *status, const char *key)
{
    const char *line = strstr(status, key);
    const char *end = line ? strchr(line + 1, '\n') : NULL;
    const char *tab = end ? memrchr(line, '\t', (size_t)(end - line)) : NULL;
    return tab ? (pid_t)strtol(tab, NULL, 10) : 0;
}

int process_read(pid_t id, struct process *process)
{
    char status[STATUS_BYTES];
    const int result = textfile_read(status, sizeof(status), "/proc/%d/status", id);
    if (result < 0)
        return result;
    /* The kernel escapes a newline in the name, so that cannot forge a line. */
    const char *state = strstr(status, "\nState:\t");
    if (!state)
        return -ESRCH;
    *process = (struct process){.pid = last_number(status, "\nTgid:"),
                                .inner_pid = last_number(status, "\nNStgid:"),
                                .parent = last_number(status, "\nPPid:"),
                                .state = state[strlen("\nState:\t")]};
    if (process->inner_pid == 0)
        process->inner_pid = process->pid;
    const char *name = status + strlen("Name:\t");
    (void)snprintf(process->name, sizeof(process->name), "%.*s", (int)strcspn(name, "\n"), name);
    return 0;
}

void process_describe(const struct process *process, char text[PROCESS_TEXT_BYTES])
{
    (void)snprintf(text, PROCESS_TEXT_BYTES, "a process");
    FILE *out = process ? fmemopen(text, PROCESS_TEXT_BYTES, "w") : NULL;
    if (!out)
        return;
    quote_for_people(out, process->name);
    (void)fprintf(out, " (pid %d)", process->pid);
    (void)fclose(out);
}
