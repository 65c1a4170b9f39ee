/* Notices for the kernel, gathered to be sent together. */
#ifndef MOUNT_CACHE_JOB_H
#define MOUNT_CACHE_JOB_H

#include "base/buffer.h"
#include "base/idmap.h"
#include "base/queue.h"
#include "fs/dir.h"
#include "mount/cache/events.h"

#include <stdatomic.h>
#include <sys/types.h>

struct inode_notice {
    uint64_t node;
    int64_t offset;    /* of the pages to drop; negative for the attributes alone */
    int64_t length;    /* 0: to the end */
    uint64_t size;     /* if not 0, the kernel's idea of the size is raised to this */
    uint64_t old_size; /* with `replays` or `evicts`: what the file had */
    size_t tail_at;    /* with `replays`: where the job's `tails` has the bytes that follow that */
    uint8_t last_byte; /* of a file of the new size */
    bool replays;      /* the size is raised by writes: see refresh.h */
    bool appends;      /* it is only a write of the job's `tails`: see gate.h */
    bool evicts;      /* the pages from the old end on are evicted, if they can be: see refresh.h */
    bool shrinks;     /* the new attributes are put in place before the pages are dropped */
    bool refresh;     /* the new attributes are put in place last */
    bool unknown;     /* out: the kernel did not have the node */
    bool unrefreshed; /* out: the attributes could not be put in place */
    bool unevicted;   /* out: someone kept hold of a page, which was dropped all the same */
    int replay_error; /* out: if not 0, the last page was dropped and the size left alone */
};

enum name_notice {
    NAME_DROP,
    NAME_EXPIRE, /* it is looked up at its next use. Before Linux 6.2 it is dropped. */
    NAME_RELINK, /* it is left to relink.h */
};

/* Names are sent first: that waits out any listing which could cache stale pages of a directory. */
struct job {
    TAILQ_ENTRY(job) link;
    struct buffer names;  /* entries: directory's node:u64, enum name_notice:u8, name, NUL */
    struct buffer inodes; /* struct inode_notice */
    struct buffer tails;
    struct buffer relinks; /* struct relink */
    struct idmap relinked; /* inode: its index among those */
    struct buffer vacated; /* struct vacated */
    struct relink *_Atomic relinking;
    atomic_bool has_parked;
    struct events events;
    bool announces;       /* its notices have been sent, and it is the turn of its events */
    bool chases_name;     /* a plain rename has moved a stale name, which its follow-up drops */
    pid_t committer;      /* see own_mount.h */
    uint64_t apart;       /* its ticket, if it runs apart from its queue's other jobs */
    uint32_t attempts;    /* after the first, the thread pauses before it starts */
    _Atomic pid_t thread; /* that has taken it */
    void *owner;
    struct idmap moved; /* the inodes that had those names; for the engine's thread */
};

struct job *job_new(void *owner);
void job_free(struct job *job);
bool job_is_empty(const struct job *job);
/* Whether its thread is waiting for a lock of the kernel. False where that is not known. */
bool job_is_blocked(const struct job *job);
int job_add_name(struct job *job, uint64_t dir_node, struct name name, enum name_notice notice);
bool job_has_name(const struct job *job, uint64_t dir_node, struct name name);

struct listed_name {
    uint64_t dir_node;
    enum name_notice notice;
    struct name name;
};

/* Reads the next of a job's names. */
bool job_next_name(struct decoder *in, struct listed_name *listed);
/* Sends one to the kernel, which the engine's thread must not. */
void job_send_name(int fuse_fd, const struct listed_name *listed);

#endif
