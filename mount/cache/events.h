/* The inotify events that a job's commits call for, under the mount option `inotify`.
 *
 * The kernel raises events only for calls that pass through it. So digest.h turns each commit into
 * events, announce.h makes a call for each on the daemon's own mount, and upcall/stand_in.h answers
 * those calls without changing anything.
 *
 * 1. A job's events are raised after its notices, when all of its commits are visible. A commit is
 *    answered after that, so local commits cannot outrun their events.
 * 2. A watch keeps its inode in the kernel. So a node that the kernel does not know has no watcher.
 * 3. A job takes EVENTS_MAX events. Beyond that it takes one more for each node that the kernel
 *    knows, so that a flood elsewhere leaves no watcher unaware, and drops the rest.
 */
#ifndef MOUNT_CACHE_EVENTS_H
#define MOUNT_CACHE_EVENTS_H

#include "base/buffer.h"
#include "base/idmap.h"
#include "fs/tree.h"

#include <stdatomic.h>
#include <sys/types.h>

enum {
    EVENTS_MAX = 16384, /* as many as the kernel queues for a watcher, by default */
};

/* The names that an announcement uses in ".lapsefs/UID", beside OWN_MOUNT_NAME_PREFIX. */
#define EVENTS_ELSEWHERE_NAME "elsewhere"
#define EVENTS_MOVED_PREFIX "moved-"

enum event_kind {
    EVENT_CREATE, /* of `to` */
    EVENT_DELETE, /* of `from` */
    EVENT_MOVE,
    EVENT_CHANGE, /* of an inode, for its watchers and its directory's */
    EVENT_SELF,   /* the same, for its own alone */
};

enum event_change {
    EVENT_MODIFY = 1 << 0,
    EVENT_ATTRIB = 1 << 1,
    EVENT_CLOSE_WRITE = 1 << 2,
    EVENT_MOVE_SELF = 1 << 3,
    EVENT_DELETE_SELF = 1 << 4,
};

enum event_side {
    EVENT_FROM,
    EVENT_TO,
    EVENT_SIDES
};

struct event {
    enum event_kind kind;
    uint32_t changes; /* with a name's event, those that a new file has had */
    uint32_t mode;
    uint64_t ino;
    uint64_t size;
    uint64_t serial;            /* never used twice, and not 0 */
    uint64_t dirs[EVENT_SIDES]; /* 0: elsewhere, where nobody watches */
    size_t names_at[EVENT_SIDES];
};

/* Between the announcing thread and the engine, which serves that thread's calls. */
struct cue {
    _Atomic pid_t thread;
    _Atomic(const struct event *) event;  /* that the call is for, or NULL */
    _Atomic uint64_t parked[EVENT_SIDES]; /* the directories that it has got out of the way */
    _Atomic uint64_t obstacle;            /* out: a directory that is in the way */
    _Atomic enum event_side obstacle_side;
    atomic_bool shown; /* out: the call has found the stand-in */
};

/* Zeroed memory is an empty list. */
struct events {
    struct buffer list; /* struct event */
    struct buffer names;
    struct idmap changed;    /* ino: the changes that the list has for it */
    struct idmap excess;     /* the nodes that have had their one event beyond EVENTS_MAX */
    struct numbers vacating; /* the indexes of its directories' moves: see events_take_vacating */
    struct cue cue;
    uint64_t failed; /* out: how many could not be raised */
};

/* Appends an event, whose `dirs` and `names_at` come from `places`. `watched` holds the nodes whose
 * watchers it is for, or 0. Returns false if it is dropped. */
bool events_add(struct events *events, struct event event, const struct place places[EVENT_SIDES],
                const uint64_t watched[EVENT_SIDES]);
void events_free(struct events *events);

bool event_has_side(const struct event *event, enum event_side side);
const char *events_name(const struct events *events, const struct event *event,
                        enum event_side side);
/* Which name of the event that is being raised this is; EVENT_SIDES if it is neither. */
enum event_side events_cued_side(const struct events *events, uint64_t dir, const char *name);
/* A directory that the list moves from this name, where the kernel may so still have it, or 0.
 * Each is given once. */
uint64_t events_take_vacating(struct events *events, uint64_t dir, const char *name);

#endif
