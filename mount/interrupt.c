#include "mount/interrupt.h"

#define SIGNAL_CHECK_NS (50 * NS_PER_MS)

/* Also has the request attempted again when the next check is due. */
static bool is_time_to_check(struct request *request)
{
    struct engine *engine = &request->server->fs.engine;
    const bool due = engine->volume.now_ns >= request->signal_check_ns;
    if (due)
        request->signal_check_ns = engine->volume.now_ns + SIGNAL_CHECK_NS;
    (void)wait_until(request_waits(request), request->signal_check_ns);
    return due;
}

/* The kernel tells only of a request's first signal, so later ones have to be looked for. */
bool interrupt_is_fatal(struct request *request)
{
    if (request->signalled && !request->killed && is_time_to_check(request))
        request->killed = caller_has_fatal_signal(request->pid);
    return request->killed;
}

bool interrupt_is_caller_dying(struct retry_state *retry)
{
    struct request *request = CONTAINER_OF(retry, struct request, retry);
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
    waits_wake_one(request_waits(request), &request->parking.waiter);
}

void interrupt_allow(struct request *request)
{
    const bool was_signalled = request->signalled;
    const bool was_interruptible = request->interruptible;
    if (!request->listens)
        fuse_req_interrupt_func(request->req, on_interrupt, request);
    request->listens = true;
    request->interruptible |= request->retry.lock_deadline_ns != 0;
    if (request->signalled != was_signalled ||
        (request->interruptible != was_interruptible &&
         (request->signalled || request->operation->in_background)))
        (void)wait_yield(request_waits(request)); /* to start the checks */
    else if (request->signalled && !request->killed)
        (void)wait_until(request_waits(request),
                         request->server->fs.engine.volume.now_ns + SIGNAL_CHECK_NS);
}
