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
    struct engine_replicator hooks;
    struct retry_state retry;
    struct store_pin pin;
    uint64_t pinned_events;
    uint64_t nonce;
    /* The store could not be opened again after taking commits back. `fs` is closed: the driver
     * must touch it no more, call replica_close, and end as if it had crashed. */
    bool lost_store;
    struct error loss;
};

/* For a store that opened with engine.is_replica set. `hard state` is from hard state_read. `seed`
 * is random. */
int replica_open(struct replica *replica, struct fs *fs, const struct hard_state *hard_state,
                 struct net *net, const struct replica_watcher *watcher, uint64_t seed,
                 struct error *error);
/* Before fs_close. */
void replica_close(struct replica *replica);
uint64_t replica_step(struct replica *replica);

/* Making a store that is not mounted a member. It blocks, and is safe to interrupt. */
int replica_enrol(struct dev *dev, const struct enrolment *enrolment, struct error *error);

#endif
