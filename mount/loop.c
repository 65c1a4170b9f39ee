#include "mount/loop.h"

#include "base/monotonic.h"
#include "mount/cache/gate.h"
#include "mount/channel.h"
#include "mount/process/limits.h"
#include "mount/process/sleeper.h"
#include "mount/queue/queues.h"
#include "mount/upcall/server_state.h"

#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <unistd.h>

enum {
    /* Few enough that the log is written while the rest are served. */
    REQUESTS_PER_TURN = 16,
    TURNS_PER_LOOK = 256, /* a loop that never sleeps still looks for signals */
};

/* A caller that makes one call after another is quicker to wait for than to be woken by. So is a
 * fast device that such a caller waits for. Meanwhile the loop yields, as the kernel's threads need
 * a turn. */
#define SPIN_FOR_CALLER_NS (80 * NS_PER_US)
#define SPIN_FOR_DEVICE_NS (400 * NS_PER_US)

enum source {
    SOURCE_FUSE,
    SOURCE_DEVICE,
    SOURCE_NOTIFIER,
    SOURCE_SIGNALS,
    SOURCE_NETWORK,
    SOURCE_QUEUES,
    SOURCES
};

struct loop {
    struct server *server;
    void *buffer; /* of one request */
    struct sleeper sleeper;
    bool disconnected;
    int error;
    bool can_spin;      /* it would not be keeping the caller off the only processor */
    uint64_t served_ns; /* when it last took or answered a request */
    bool in_a_row;      /* the last request came soon after the answer before it */
};

static void stop(struct server *server)
{
    server->stopping = server->cache.stopping = true;
    views_end_all(&server->views);
    waits_wake_all(engine_waits(&server->fs.engine));
}

/* Until then requests are still read: an invalidation under way may be waiting for one. */
static bool has_stopped(const struct server *server)
{
    return server->stopping && TAILQ_EMPTY(&server->requests.waiting) && server->cache.busy == 0 &&
           (!server->cluster || server->cluster->done);
}

/* Returns how many it served. */
static uint32_t serve_new(struct loop *loop)
{
    struct server *server = loop->server;
    uint32_t count = 0;
    for (; count < REQUESTS_PER_TURN && !loop->disconnected; count++) {
        const int rc = channel_serve_next(server, loop->buffer);
        if (rc == -EAGAIN)
            break;
        if (rc < 0) {
            loop->error = rc == -ENODEV ? 0 : rc;
            loop->disconnected = true;
            sleeper_ignore(&loop->sleeper, fuse_session_fd(server->session));
            stop(server);
        }
    }
    return count;
}

static uint64_t step(struct server *server)
{
    struct engine *engine = &server->fs.engine;
    heap_follow(&server->heap, engine_now_ns(engine));
    engine_count_driver_memory(engine, heap_set_aside(&server->heap) +
                                           nodes_memory(&server->cache.nodes) +
                                           server->views.buffer_bytes);
    uint64_t deadline = server->cluster ? server->cluster->step(server->cluster) : UINT64_MAX;
    const uint64_t seq = engine_latest_seq(engine);
    deadline = min_u64(deadline, min_u64(fs_step(&server->fs), views_sweep(&server->views)));
    if (server->cluster && engine_latest_seq(engine) != seq) /* the reaper's, yet to be sent */
        deadline = 0;
    /* A completion may leave work for the next step without waking anything. */
    return dev_poll(engine_dev(engine), false) > 0 ? 0 : deadline;
}

static void sleep_until(struct loop *loop, uint64_t deadline_ns)
{
    struct server *server = loop->server;
    const struct engine *engine = &server->fs.engine;
    const uint64_t trim_ns = heap_trim(&server->heap, ckpt_memory(&engine->ckpt), loop->served_ns,
                                       engine_now_ns(engine));
    const bool sleeps = deadline_ns > engine_now_ns(engine) && queues_doze(server->queues);
    const uint32_t readable =
        sleeper_wait(&loop->sleeper, sleeps ? min_u64(deadline_ns, trim_ns) : 0);
    if (readable >> SOURCE_QUEUES & 1)
        queues_collect(server->queues);
    eventfd_t count;
    if (readable >> SOURCE_NOTIFIER & 1)
        (void)eventfd_read(notifier_event_fd(server->cache.notifier), &count);
    struct signalfd_siginfo signal;
    if ((readable >> SOURCE_SIGNALS & 1) && read(server->signal_fd, &signal, sizeof(signal)) > 0)
        stop(server);
}

static bool should_spin(const struct loop *loop, uint64_t now_ns)
{
    const bool has_waiters = !TAILQ_EMPTY(&loop->server->requests.waiting);
    return loop->can_spin && loop->in_a_row &&
           now_ns < loop->served_ns + (has_waiters ? SPIN_FOR_DEVICE_NS : SPIN_FOR_CALLER_NS);
}

/* Returns when the next turn is due. */
static uint64_t turn(struct loop *loop)
{
    struct server *server = loop->server;
    struct engine *engine = &server->fs.engine;
    const uint64_t now_ns = monotonic_ns();
    volume_set_time(&engine->volume, now_ns);
    coherence_collect(&server->cache);
    gate_collect(&server->cache);
    holds_collect(&server->holds);
    if (server->cluster)
        server->cluster->poll(server->cluster);
    if (dev_poll(engine_dev(engine), false) > 0)
        step(server); /* the next group is written while the last one's callers are answered */
    if (requests_resume(&server->requests) > 0)
        loop->served_ns = monotonic_ns();
    const struct queues_turn queued = queues_serve(server->queues);
    const uint32_t served = serve_new(loop) + queued.served;
    if (served > 0) {
        loop->in_a_row = now_ns < loop->served_ns + 2 * SPIN_FOR_CALLER_NS;
        loop->served_ns = monotonic_ns();
    }
    gate_collect(&server->cache); /* a commit that was woken for a gate may have passed it by */
    const uint64_t deadline = step(server);
    if (should_spin(loop, now_ns)) {
        if (served == 0)
            (void)sched_yield();
        return 0;
    }
    return served >= REQUESTS_PER_TURN || queued.has_more || server->requests.woken_count > 0
               ? 0
               : deadline;
}

static bool has_several_processors(void)
{
    cpu_set_t processors;
    return sched_getaffinity(0, sizeof(processors), &processors) == 0 && CPU_COUNT(&processors) > 1;
}

int server_loop(struct server *server, void (*ready)(void *context), void *context)
{
    const int sources[SOURCES] = {
        [SOURCE_FUSE] = fuse_session_fd(server->session),
        [SOURCE_DEVICE] = engine_dev(&server->fs.engine)->event_fd,
        [SOURCE_NOTIFIER] = notifier_event_fd(server->cache.notifier),
        [SOURCE_SIGNALS] = server->signal_fd,
        [SOURCE_QUEUES] = queues_event_fd(server->queues),
        [SOURCE_NETWORK] = server->cluster ? server->cluster->event_fd : -1,
    };
    struct loop loop = {.server = server, .can_spin = has_several_processors()};
    loop.buffer = malloc(CHANNEL_REQUEST_BYTES_MAX);
    const int rc = loop.buffer ? sleeper_open(&loop.sleeper, sources, SOURCES) : -ENOMEM;
    if (rc < 0) {
        free(loop.buffer);
        return rc;
    }
    for (uint64_t turns = 1; !has_stopped(server); turns++) {
        const uint64_t deadline = turn(&loop);
        if (ready && server->greeted && !server->stopping) {
            ready(context);
            ready = NULL;
        }
        if (!has_stopped(server) &&
            (deadline > engine_now_ns(&server->fs.engine) || turns % TURNS_PER_LOOK == 0))
            sleep_until(&loop, deadline);
    }
    sleeper_close(&loop.sleeper);
    free(loop.buffer);
    return loop.error;
}
