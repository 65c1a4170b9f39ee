#include "mount/interrupt.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#define SIGNAL_CHECK_NS (50 * NS_PER_MS)

#define SIGNAL_BIT(number) (UINT64_C(1) << ((number)-1))
/* By default these are ignored, or only stop the process. */
#define HARMLESS_SIGNALS                                                                     \
    (SIGNAL_BIT(SIGCHLD) | SIGNAL_BIT(SIGCONT) | SIGNAL_BIT(SIGURG) | SIGNAL_BIT(SIGWINCH) | \
     SIGNAL_BIT(SIGSTOP) | SIGNAL_BIT(SIGTSTP) | SIGNAL_BIT(SIGTTIN) | SIGNAL_BIT(SIGTTOU))

static uint64_t field_of(const char *line, const char *key)
{
    return strncmp(line, key, strlen(key)) == 0 ? strtoull(line + strlen(key), NULL, 16) : 0;
}

/* The kernel's notice does not name the signal. A thread that cannot be seen counts as alive. */
static bool has_fatal_signal(pid_t pid)
{
    char path[sizeof("/proc/-2147483648/status")];
    (void)snprintf(path, sizeof(path), "/proc/%d/status", pid);
    FILE *status = fopen(path, "re");
    if (!status)
        return false;
    uint64_t pending = 0;
    uint64_t harmless = HARMLESS_SIGNALS;
    char *line = NULL;
    for (size_t capacity = 0; getline(&line, &capacity, status) > 0;) {
        pending |= field_of(line, "SigPnd:") | field_of(line, "ShdPnd:");
        harmless |=
            field_of(line, "SigBlk:") | field_of(line, "SigIgn:") | field_of(line, "SigCgt:");
        if (field_of(line, "TracerPid:") != 0) /* a debugger may discard any other signal */
            harmless |= ~SIGNAL_BIT(SIGKILL);
    }
    const bool whole = feof(status);
    free(line);
    (void)fclose(status);
    return whole && (pending & ~harmless) != 0;
}

/* Also has the request attempted again when the next check is due. */
static bool is_time_to_check(struct request *request)
{
    struct engine *engine = &request->server->fs.engine;
    const bool due = engine->volume.now_ns >= request->signal_check_ns;
    if (due)
        request->signal_check_ns = engine->volume.now_ns + SIGNAL_CHECK_NS;
    engine->retry_ns = min_u64(engine->retry_ns, request->signal_check_ns);
    return due;
}

/* The kernel tells only of a request's first signal, so later ones have to be looked for. */
bool interrupt_is_fatal(struct request *request)
{
    if (request->signalled && !request->killed && is_time_to_check(request))
        request->killed = has_fatal_signal(request->pid);
    return request->killed;
}

bool interrupt_is_caller_dying(struct patience *patience)
{
    struct request *request = CONTAINER_OF(patience, struct request, patience);
    request->killed = request->killed || has_fatal_signal(request->pid);
    return request->killed;
}

bool interrupt_is_due(struct request *request)
{
    if (!request->interruptible)
        return !request->operation->undoes_itself && interrupt_is_fatal(request);
    return request->signalled || (request->operation->in_background && is_time_to_check(request) &&
                                  caller_has_signal(request->pid));
}

static void on_interrupt(fuse_req_t req, void *context)
{
    (void)req;
    struct request *request = context;
    request->signalled = true;
    volume_wake(&request->server->fs.engine.volume);
}

void interrupt_allow(struct request *request)
{
    if (!request->listens)
        fuse_req_interrupt_func(request->req, on_interrupt, request);
    request->listens = true;
    if (request->interruptible || request->patience.lock_deadline_ns == 0)
        return;
    request->interruptible = true;
    if (request->signalled || request->operation->in_background) /* to start the checks */
        volume_wake(&request->server->fs.engine.volume);
}
