/* Keeping the kernel's caches true when files change behind its back: by a commit, in the real
 * tree, and by a batch or the end of its transaction, in a view.
 *
 * 1. A lane sends one job at a time, and gathers the next meanwhile. A commit is answered once its
 *    lane has sent all that was in it by then.
 * 2. So a node's flags can be cleared as its notice is queued, and a file that nobody has looked at
 *    since its last change costs the next commit nothing.
 * 3. The kernel acts on a mode, an owner, a link count and a size even when it knows them to be
 *    old. So a change of those is always put in place, and not just announced.
 * 4. A file that grows while the kernel has its last page keeps its old size in every answer, until
 *    the growth has been replayed: see sizes.h.
 */
#ifndef MOUNT_COHERENCE_H
#define MOUNT_COHERENCE_H

#include "fs/tree.h"
#include "mount/notifier.h"

struct server;
struct view;

struct lane {
    struct view *view; /* NULL: the real tree's */
    struct job *next;
    struct job *running;
    struct job *follow_up; /* belongs to the running job */
    uint64_t started;
    uint64_t finished;
    pid_t committer;    /* the latest: see own_mount.h */
    struct idmap apart; /* ticket: struct job, for those that run apart */
    uint64_t started_apart;
};

/* Makes room for one more notice. */
int lane_reserve(struct lane *lane);
/* Queues a notice that has room. */
void lane_queue_inode(struct server *server, struct lane *lane, const struct inode_notice *notice);

/* With only its node set, a notice drops all the pages and the attributes. One with `refresh`
 * says that anything may have changed, so any offset counts as a size that the file has lost. */
int lane_drop_inode(struct server *server, struct lane *lane, struct inode_notice notice);
int lane_drop_name(struct lane *lane, uint64_t dir_node, struct name name);
/* As part of the job that is running. */
int lane_drop_name_too(struct lane *lane, uint64_t dir_node, struct name name);
/* A plain rename has moved whatever the kernel had cached under `from`, stale or not. */
int lane_follow_rename(struct lane *lane, struct place from, struct place to);

/* Whether the kernel may still have the inode under a name that it has lost. */
bool lane_has_old_name(const struct lane *lane, uint64_t ino);

/* The ticket that covers what has been queued. */
static inline uint64_t lane_ticket(const struct lane *lane)
{
    return lane->started + !job_is_empty(lane->next);
}

/* Starts what is queued. Returns the ticket that covers it. */
uint64_t lane_flush(struct server *server, struct lane *lane);

static inline bool lane_has_sent(const struct lane *lane, uint64_t ticket)
{
    return lane->finished >= ticket;
}

/* Sends a notice beside the lane's other jobs. Those may need a file's lock, so this is for a
 * request whose caller holds one. It leaves the node's flags as they are. */
int lane_send_apart(struct server *server, struct lane *lane, const struct inode_notice *notice,
                    uint64_t *ticket);

/* NULL once it is done. */
static inline const struct job *lane_apart_job(const struct lane *lane, uint64_t ticket)
{
    const struct idmap_slot *slot = ticket != 0 ? idmap_find(&lane->apart, ticket) : NULL;
    return slot ? slot->pointer : NULL;
}

void lane_destroy(struct lane *lane);

/* Drops pages that are still true, to free their memory. Nothing waits for it, and so it leaves the
 * node's flags as they are. */
void coherence_free_pages(struct server *server, uint64_t node, uint64_t offset, uint64_t length);

/* Takes in the jobs that are done. */
void coherence_collect(struct server *server);

#endif
