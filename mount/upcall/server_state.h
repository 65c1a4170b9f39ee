/* The server's state, for the code that serves upcalls. Only the engine's thread uses it. */
#ifndef MOUNT_UPCALL_SERVER_STATE_H
#define MOUNT_UPCALL_SERVER_STATE_H

#include "base/histogram.h"
#include "fs/request.h"
#include "mount/caller/mounts.h"
#include "mount/cluster/cluster.h"
#include "mount/process/heap.h"
#include "mount/process/options.h"
#include "mount/view/holds.h"
#include "mount/view/views.h"

/* What a write or a truncation says of its caller's CAP_FSETID. */
enum fsetid {
    FSETID_UNSAID,
    FSETID_HELD,
    FSETID_LACKED
};

struct server {
    struct server_options options;
    uint32_t uid;           /* of the user who mounted it */
    uint64_t first_new_ino; /* the inodes below it are from before this mount */
    struct fs fs;
    struct requests requests;
    struct cache cache;
    struct views views;
    struct holds holds;
    struct mounts mounts;
    struct queues *queues;
    struct restarts *restarts;
    struct times *times;
    struct durability *durability;
    struct cluster *cluster; /* NULL on a single node */

    struct fuse_session *session;
    struct watchdog watchdog;
    int signal_fd;
    struct heap heap;
    bool mounted;
    bool greeted;        /* the kernel's handshake has come */
    bool clears_setid;   /* the handshake has made the promise of ops/setid.h */
    bool checks_chattr;  /* the kernel decides who may set a flag */
    bool told_of_format; /* the log has said that a call needed an upgrade */
    bool stopping;       /* new requests are refused */

    /* Of the upcall that was read last: what libfuse does not pass on. */
    uint64_t unique;
    uint32_t opcode; /* see protocol.h */
    enum fsetid fsetid;

    struct histogram commit_ns;
};

#endif
