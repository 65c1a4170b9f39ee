#include "mount/interrupt.h"

#define SIGNAL_CHECK_NS (50 * NS_PER_MS)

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
        request->killed = caller_has_fatal_signal(request->pid);
    return request->killed;
}

bool interrupt_is_caller_dying(struct patience *patience)
{
    struct request *request = CONTAINER_OF(patience, struct request, patience);
    request->killed = request->killed || caller_has_fatal_signal(request->pid);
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
