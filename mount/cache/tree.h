/* The kernel caches the real tree, and each view, apart. Each has a queue of invalidations.
 *
 * A ticket is the number of a job in its queue: the job has been sent once that many have finished.
 */
#ifndef MOUNT_CACHE_TREE_H
#define MOUNT_CACHE_TREE_H

#include "base/keymap.h"
#include "mount/cache/job.h"

struct inval_queue {
    struct view_tree *tree; /* NULL: the real tree's */
    struct job *next;
    struct job *running;
    struct job *follow_up; /* belongs to the running job */
    uint64_t started;
    uint64_t finished;
    pid_t committer;    /* the latest: see own_mount.h */
    struct idmap apart; /* ticket: struct job, for those that run apart */
    uint64_t started_apart;
    struct gate *gate; /* see gate.h; NULL until one is needed */
};

/* It lasts as long as a node, a job or anything else refers to it. */
struct view_tree {
    uint64_t id;
    pid_t owner;
    uint64_t references;
    void (*free)(struct view_tree *tree);
    struct keymap nodes;
    struct inval_queue invals;
};

/* Both accept NULL. */
static inline void view_tree_hold(struct view_tree *tree)
{
    if (tree)
        tree->references++;
}

static inline void view_tree_release(struct view_tree *tree)
{
    assert(!tree || tree->references > 0);
    if (tree && --tree->references == 0)
        tree->free(tree);
}

/* The ticket that covers what has been queued. */
static inline uint64_t inval_ticket(const struct inval_queue *invals)
{
    return invals->started + !job_is_empty(invals->next);
}

static inline bool inval_has_sent(const struct inval_queue *invals, uint64_t ticket)
{
    return invals->finished >= ticket;
}

/* NULL once it is done. */
static inline const struct job *inval_apart_job(const struct inval_queue *invals, uint64_t ticket)
{
    const struct idmap_slot *slot = ticket != 0 ? idmap_find(&invals->apart, ticket) : NULL;
    return slot ? slot->pointer : NULL;
}

#endif
