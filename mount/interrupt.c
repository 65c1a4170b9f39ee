#include "mount/interrupt.h"

#define SIGNAL_CHECK_NS (50 * NS_PER_MS)

bool interrupt_is_due(struct request *request)
{
    struct engine *engine = &request->server->fs.engine;
    if (!request->interruptible)
        return false;
    if (!request->operation->in_background)
        return fuse_req_interrupted(request->req);
    const bool due = engine->volume.now_ns >= request->signal_check_ns;
    if (due)
        request->signal_check_ns = engine->volume.now_ns + SIGNAL_CHECK_NS;
    engine->retry_ns = min_u64(engine->retry_ns, request->signal_check_ns);
    return fuse_req_interrupted(request->req) || (due && caller_has_signal(request->pid));
}

static void on_interrupt(fuse_req_t req, void *server)
{
    (void)req;
    volume_wake(&((struct server *)server)->fs.engine.volume);
}

/* Only a wait for a lock can be interrupted. Any other is short, as a wait for a disk is. */
void interrupt_allow(struct request *request)
{
    if (request->interruptible || request->patience.lock_deadline_ns == 0)
        return;
    request->interruptible = true;
    fuse_req_interrupt_func(request->req, on_interrupt, request->server);
    if (request->operation->in_background) /* to start the checks */
        volume_wake(&request->server->fs.engine.volume);
}
