/* A file system as a member of a cluster: joins the engine's transactions to repl/.
 *
 * The driver calls replica_step beside fs_step, and gives `repl` what its network receives.
 */
#ifndef FS_REPLICA_H
#define FS_REPLICA_H

#include "fs/fs.h"
#include "repl/repl.h"

/* For a driver that has caches to keep true. Any callback may be NULL. */
struct replica_watcher {
    /* Around each commit that comes from the cluster. */
    struct fs_observer *(*begin_commit)(void *context);
    void (*end_commit)(void *context);
    /* The commits from this one on are being rolled back: whoever awaits them will wait in vain. */
    void (*rolling_back)(void *context, uint64_t seq);
    /* An inode, or a name, that those commits had changed. */
    void (*inode_reverted)(void *context, uint64_t ino);
    void (*name_reverted)(void *context, struct place place);
    void *context;
};

struct replica {
    struct fs *fs;
    struct repl *repl;
    struct replica_watcher watcher;
    struct engine_hooks hooks;
    struct retry_state retry;
};

/* For a store that opened as a replica. `hard_state` is from hard_state_read. `seed` is random. */
int replica_open(struct replica *replica, struct fs *fs, const struct hard_state *hard_state,
                 struct net *net, const struct replica_watcher *watcher, uint64_t seed,
                 struct error *error);
/* The driver will step it no more, so no call may wait for the cluster. */
void replica_leave(struct replica *replica);
/* Before fs_close. */
void replica_close(struct replica *replica);
uint64_t replica_step(struct replica *replica);

/* Making a store that is not mounted a member. It blocks, and is safe to interrupt. */
int replica_enrol(struct dev *dev, const struct enrolment *enrolment, struct error *error);

#endif
