#include "mount/queue/queues.h"

#include "fs/ring.h"
#include "mount/queue/link.h"
#include "mount/upcall/serve.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

enum {
    QUEUES_MAX = 256, /* each takes two of the daemon's descriptors */
    USER_QUEUES_MAX = 64,
    BATCHES_PER_TURN = 16,
    EVENTS_PER_LOOK = 64,
};

#define BYTES_PER_TURN (256 * KIB)
#define KEPT_COPY_BYTES (64 * KIB)
#define QUEUED_ID (UINT64_C(1) << 63) /* tells their ids from the kernel's */

struct slot {
    struct upcall upcall;
    struct queue *queue;
    bool was_attempted;
    bool is_over;
};

struct queue {
    TAILQ_ENTRY(queue) link;
    struct link client;
    struct ring ring;
    bool is_closed;
    int (*attempt)(struct upcall *upcall);
    uint64_t node; /* these two are of the descriptor that it was opened through */
    uint64_t fh;
    struct credentials who;
    struct caller caller;
    bool is_elsewhere; /* it was opened in another mount namespace, which who.pid shows */
    uint32_t cleared;  /* the batches before this number follow no unread request */
    uint32_t marked;   /* and those before this will not, once the backlog has passed `mark` */
    uint64_t mark;
    struct buffer copy; /* of the batch that was taken last */
    struct slot slots[];
};

struct queues {
    struct server *server;
    TAILQ_HEAD(, queue) list;
    uint64_t count;
    uint64_t bytes;
    uint64_t last_id;
    bool has_pages;
    int epoll_fd;
    struct backlog backlog;
};

/* What a turn may still take. */
struct share {
    uint32_t batches;
    uint64_t bytes;
};

struct queues *queues_new(struct server *server)
{
    struct queues *queues = malloc(sizeof(*queues));
    if (!queues)
        return NULL;
    *queues = (struct queues){.server = server, .epoll_fd = epoll_create1(EPOLL_CLOEXEC)};
    TAILQ_INIT(&queues->list);
    if (queues->epoll_fd >= 0)
        return queues;
    free(queues);
    return NULL;
}

/* The client's copy of the eventfd would keep it in the epoll set. */
static void close_queue(const struct queues *queues, struct queue *queue)
{
    (void)epoll_ctl(queues->epoll_fd, EPOLL_CTL_DEL, queue->client.bell, NULL);
    (void)epoll_ctl(queues->epoll_fd, EPOLL_CTL_DEL, queue->client.socket, NULL);
    link_hang_up(&queue->client);
    queue->is_closed = true;
}

static void free_queue(struct queues *queues, struct queue *queue)
{
    assert(queue->ring.completed == queue->ring.taken);
    TAILQ_REMOVE(&queues->list, queue, link);
    queues->count--;
    queues->bytes -= queue->client.bytes;
    close_queue(queues, queue);
    link_close(&queue->client);
    caller_destroy(&queue->caller);
    buffer_free(&queue->copy);
    free(queue);
}

void queues_free(struct queues *queues)
{
    if (!queues)
        return;
    struct queue *queue;
    struct queue *next;
    TAILQ_FOREACH_SAFE(queue, &queues->list, link, next)
        free_queue(queues, queue);
    (void)close(queues->epoll_fd);
    free(queues);
}

static int admit(const struct queues *queues, uint32_t uid, const struct lapsefs_ioc_queue *request)
{
    if (!ring_fits(request->depth, request->bytes))
        return -EINVAL;
    uint32_t users = 0;
    const struct queue *queue;
    TAILQ_FOREACH(queue, &queues->list, link)
        users += queue->who.uid == uid;
    if (queues->count == QUEUES_MAX || users == USER_QUEUES_MAX)
        return -EMFILE;
    const uint64_t limit = queues->server->options.settings.memory_bytes / 4;
    return queues->bytes + request->bytes > limit ? -ENOMEM : 0;
}

static int watch(const struct queues *queues, struct queue *queue)
{
    struct epoll_event bell = {.events = EPOLLIN | EPOLLET};
    struct epoll_event hang_up = {.events = 0, .data.ptr = queue};
    return epoll_ctl(queues->epoll_fd, EPOLL_CTL_ADD, queue->client.bell, &bell) < 0 ||
                   epoll_ctl(queues->epoll_fd, EPOLL_CTL_ADD, queue->client.socket, &hang_up) < 0
               ? -errno
               : 0;
}

static struct slot *slot_of(struct queue *queue, uint32_t number)
{
    return &queue->slots[number & (queue->ring.depth - 1)];
}

static void complete_in_order(struct queue *queue)
{
    struct ring *ring = &queue->ring;
    while (ring->completed != ring->taken && slot_of(queue, ring->completed)->is_over)
        ring_complete(ring, slot_of(queue, ring->completed)->upcall.request.answer.result);
}

static void reply(struct upcall *upcall)
{
    struct slot *slot = CONTAINER_OF(upcall, struct slot, upcall);
    slot->is_over = true;
    complete_in_order(slot->queue);
}

/* The loop hears of a hang-up only when it sleeps, or once in many turns. */
static void close_if_abandoned(const struct queues *queues, struct queue *queue)
{
    if (!queue->is_closed && link_has_lost_client(&queue->client))
        close_queue(queues, queue);
}

static bool is_elsewhere(struct server *server, const struct queue *queue)
{
    return mounts_is_elsewhere(&server->mounts, queue->who.pid, engine_now_ns(&server->fs.engine));
}

static int attempt(struct upcall *upcall)
{
    struct slot *slot = CONTAINER_OF(upcall, struct slot, upcall);
    struct queue *queue = slot->queue;
    if (slot->was_attempted)
        close_if_abandoned(upcall->server->queues, queue);
    slot->was_attempted = true;
    if (queue->is_closed)
        return -ENOTCONN;
    /* The daemon's own mounts would let it pass under those that it was opened among. */
    if (queue->is_elsewhere && !upcall_view(upcall) && !is_elsewhere(upcall->server, queue))
        return -ESRCH;
    return queue->attempt(upcall);
}

static void capture_caller(struct queue *queue, const struct queue_source *source)
{
    struct server *server = source->upcall->server;
    const struct credentials *who = &source->upcall->request.who;
    caller_init(&queue->caller, who->pid, who->uid);
    queue->caller.stated_umask = source->stated_umask;
    const pid_t pid =
        mounts_choose_witness(&server->mounts, who->pid, caller_capture(&queue->caller),
                              engine_now_ns(&server->fs.engine));
    queue->who = (struct credentials){who->uid, who->gid, pid, &queue->caller.identity};
    queue->is_elsewhere = is_elsewhere(server, queue);
}

int queues_open(struct queues *queues, const struct queue_source *source,
                struct lapsefs_ioc_queue *request)
{
    const struct upcall *upcall = source->upcall;
    const struct credentials *who = &upcall->request.who;
    queues_collect(queues); /* a client may have just closed another */
    int rc = admit(queues, who->uid, request);
    struct queue *queue =
        rc < 0 ? NULL : calloc(1, sizeof(*queue) + request->depth * sizeof(struct slot));
    if (!queue)
        return rc < 0 ? rc : -ENOMEM;
    TAILQ_INSERT_TAIL(&queues->list, queue, link);
    queues->count++;
    queues->bytes += request->bytes;
    rc = link_open(&queue->client, who->pid, request);
    if (rc == 0)
        rc = watch(queues, queue);
    if (rc < 0) {
        free_queue(queues, queue);
        return rc;
    }
    ring_init(&queue->ring, queue->client.memory, request->depth, request->bytes);
    if (queues->has_pages)
        ring_note_pages(&queue->ring);
    queue->attempt = source->attempt;
    queue->node = upcall->node;
    queue->fh = upcall->file.fh;
    capture_caller(queue, source);
    return 0;
}

uint64_t queues_count(const struct queues *queues)
{
    return queues->count;
}

void queues_note_pages(struct queues *queues)
{
    if (queues->has_pages)
        return;
    queues->has_pages = true;
    struct queue *queue;
    TAILQ_FOREACH(queue, &queues->list, link)
        ring_note_pages(&queue->ring);
}

struct backlog *queues_backlog(struct queues *queues)
{
    return &queues->backlog;
}

static bool is_blocked(struct queue *queue)
{
    const struct ring *ring = &queue->ring;
    return ring->completed != ring->taken &&
           !slot_of(queue, ring->taken - 1)->upcall.request.is_done;
}

static void take_one(struct queues *queues, struct queue *queue)
{
    static const struct upcall_type type = {
        .attempt = attempt, .reply = reply, .replies_to_errors = true};
    struct slot *slot = slot_of(queue, queue->ring.taken);
    *slot = (struct slot){
        .upcall = {.request = {.id = QUEUED_ID | ++queues->last_id, .who = queue->who},
                   .server = queues->server,
                   .type = &type,
                   .node = queue->node,
                   .file.fh = queue->fh},
        .queue = queue};
    struct request *request = &slot->upcall.request;
    request->answer.result = ring_take(&queue->ring, &queue->copy, &slot->upcall.queued_reply);
    request->is_done = request->answer.result < 0;
    request->op.data = queue->copy.bytes;
    request->op.size = queue->copy.size;
    upcall_serve_in_place(&slot->upcall);
}

/* How many it can take now. */
static uint32_t count_ready(const struct queues *queues, struct queue *queue)
{
    if (queue->is_closed || queues->server->stopping)
        return 0;
    const int count = ring_count_submitted(&queue->ring);
    if (count < 0)
        close_queue(queues, queue);
    return count <= 0 || is_blocked(queue) ? 0 : (uint32_t)count;
}

/* How many of the ready ones would overtake no write-back. */
static uint32_t count_cleared(const struct queues *queues, struct queue *queue, uint32_t ready)
{
    const uint32_t submitted = queue->ring.taken + ready;
    if (!queues->has_pages)
        queue->cleared = queue->marked = submitted;
    if (backlog_has_passed(&queues->backlog, queue->mark))
        queue->cleared = queue->marked;
    if (queue->cleared == queue->marked) {
        queue->marked = submitted;
        queue->mark = backlog_mark(&queues->backlog);
    }
    return (uint32_t)min_u64(ready, queue->cleared - queue->ring.taken);
}

/* These were all submitted before the mount table is next looked at, so one look serves them. */
static void take_some(struct queues *queues, struct queue *queue, uint32_t count,
                      struct share *share)
{
    close_if_abandoned(queues, queue);
    if (queue->is_closed)
        return;
    ring_stay_awake(&queue->ring);
    mounts_begin_series(&queues->server->mounts);
    for (; count > 0 && share->batches > 0 && share->bytes > 0 && !is_blocked(queue); count--) {
        take_one(queues, queue);
        share->batches--;
        share->bytes = excess_u64(share->bytes, queue->copy.size);
    }
    mounts_end_series(&queues->server->mounts);
    if (queue->copy.capacity > KEPT_COPY_BYTES && !is_blocked(queue))
        buffer_free(&queue->copy);
}

/* Returns how many completions were new. */
static uint32_t publish(struct queue *queue)
{
    const uint32_t count = queue->ring.completed - queue->ring.published;
    if (count > 0)
        ring_stay_awake(&queue->ring);
    if (ring_publish(&queue->ring) && !queue->is_closed)
        link_wake_client(&queue->client);
    return count;
}

struct queues_turn queues_serve(struct queues *queues)
{
    struct queues_turn turn = {0};
    struct share share = {BATCHES_PER_TURN, BYTES_PER_TURN};
    struct queue *queue = TAILQ_FIRST(&queues->list);
    for (uint64_t left = queues->count; left > 0; left--) {
        struct queue *next = TAILQ_NEXT(queue, link);
        turn.served += publish(queue);
        const uint32_t ready = count_ready(queues, queue);
        turn.has_more |= ready > 0;
        const uint32_t cleared = ready > 0 ? count_cleared(queues, queue, ready) : 0;
        if (cleared > 0 && share.batches > 0 && share.bytes > 0) {
            take_some(queues, queue, cleared, &share);
            turn.served += publish(queue);
            TAILQ_REMOVE(&queues->list, queue, link);
            TAILQ_INSERT_TAIL(&queues->list, queue, link);
        }
        if (queue->is_closed && queue->ring.completed == queue->ring.taken)
            free_queue(queues, queue);
        queue = next;
    }
    turn.served += BATCHES_PER_TURN - share.batches;
    return turn;
}

bool queues_doze(struct queues *queues)
{
    bool may_sleep = true;
    struct queue *queue;
    TAILQ_FOREACH(queue, &queues->list, link) {
        ring_doze(&queue->ring);
        may_sleep &= publish(queue) == 0 && count_ready(queues, queue) == 0;
    }
    return may_sleep;
}

int queues_event_fd(const struct queues *queues)
{
    return queues->epoll_fd;
}

void queues_collect(struct queues *queues)
{
    struct epoll_event events[EVENTS_PER_LOOK];
    const int count = epoll_wait(queues->epoll_fd, events, EVENTS_PER_LOOK, 0);
    for (int i = 0; i < count; i++) {
        struct queue *queue = events[i].data.ptr;
        if (queue)
            close_queue(queues, queue);
        if (queue && is_blocked(queue))
            request_wake(&slot_of(queue, queue->ring.taken - 1)->upcall.request);
        if (queue && queue->ring.completed == queue->ring.taken)
            free_queue(queues, queue);
    }
}
