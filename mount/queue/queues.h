/* Queues: batches that come through shared memory, and are then served as the ioctl's are.
 *
 * 1. A queue's batches run in order: while one waits to run, the next is not taken. Those that have
 *    run wait for the log together, and complete in order.
 * 2. The loop looks at every queue at each turn, so a client wakes it only from sleep.
 * 3. A turn takes a bounded share of all the queues' batches, and starts with the queue after the
 *    one that was served last.
 * 4. A queue whose client has gone, or has broken the ring, runs no more, not even a batch that was
 *    waiting to. So whoever takes over from a dead client is not overwritten by it. The queue is
 *    freed when the batches that have run are over.
 * 5. Once the kernel may have mapped pages, a batch is taken only after the requests that the
 * kernel had made before it.
 */
#ifndef MOUNT_QUEUE_QUEUES_H
#define MOUNT_QUEUE_QUEUES_H

#include "include/lapsefs_ioctl.h"
#include "mount/queue/backlog.h"
#include "mount/upcall/upcall.h"

/* NULL if there are no descriptors or memory for it. */
struct queues *queues_new(struct server *server);
/* No batch may be under way. Accepts NULL. */
void queues_free(struct queues *queues);

struct queue_source {
    const struct upcall *upcall; /* whose caller and descriptor the queue stands for */
    int stated_umask;            /* see caller.h */
    /* Runs a batch: the operation's data, with its reply at upcall->queued_reply. */
    int (*attempt)(struct upcall *upcall);
};

int queues_open(struct queues *queues, const struct queue_source *source,
                struct lapsefs_ioc_queue *request);
uint64_t queues_count(const struct queues *queues);
/* Comes before a request through which the kernel may cache a file's content. */
void queues_note_pages(struct queues *queues);
/* It is to be told of every read from the kernel. */
struct backlog *queues_backlog(struct queues *queues);

struct queues_turn {
    uint32_t served; /* batches that were taken or completed */
    bool has_more;
};

struct queues_turn queues_serve(struct queues *queues);
/* Comes before the loop sleeps. False if it must not. */
bool queues_doze(struct queues *queues);

/* Readable when a client has woken the daemon or gone. queues_collect takes that in. */
int queues_event_fd(const struct queues *queues);
void queues_collect(struct queues *queues);

#endif
