/* The server's state, shared by the files that serve requests. Only the engine's thread uses it. */
#ifndef MOUNT_STATE_H
#define MOUNT_STATE_H

#include "base/histogram.h"
#include "fs/fs.h"
#include "mount/channel.h"
#include "mount/cluster.h"
#include "mount/durability.h"
#include "mount/heap.h"
#include "mount/holds.h"
#include "mount/mapped.h"
#include "mount/mounts.h"
#include "mount/nodes.h"
#include "mount/own_mount.h"
#include "mount/server.h"
#include "mount/times.h"
#include "mount/tracker.h"
#include "mount/twin.h"
#include "mount/views.h"

struct server {
    struct server_options options;
    uint32_t uid; /* of the user who mounted it */
    struct fs fs;
    struct nodes nodes;
    struct views views;
    struct lane lane;    /* the real tree's */
    struct lane thrift;  /* for coherence_free_pages */
    uint32_t lanes_busy; /* holds count too */
    struct mapped mapped;
    struct mounts mounts;
    struct hold_list holds;
    struct twin_restarts twin_restarts;
    struct times times;
    struct cluster *cluster; /* NULL on a single node */
    struct durability durability;

    struct fuse_session *session;
    struct watchdog watchdog;
    struct own_mount own_mount;
    struct notifier *notifier;
    int signal_fd;
    bool clears_setid;          /* the handshake has made the promise of setid.h */
    enum channel_fsetid fsetid; /* of the request that was read last */
    struct heap heap;
    bool mounted;
    bool greeted;  /* the kernel's handshake has come */
    bool stopping; /* new requests are refused */

    TAILQ_HEAD(, request) parked;
    TAILQ_HEAD(, request) woken; /* of those */
    struct histogram commit_ns;
};

/* loop.c */
int server_loop(struct server *server, void (*ready)(void *context), void *context);

#endif
