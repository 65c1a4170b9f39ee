/* What a reply waits for, and the requests that do nothing but wait: fsync, SYNC and WAIT.
 *
 * A deposed primary takes back the changes that no majority is known to hold. If it had answered
 * any of those, a sync of any file must not then pass for one of them. EIO goes to:
 *
 * 1. every caller, for as long as the member is a replica;
 * 2. once it is the primary again, the next caller, and the next for each file that was changed;
 * 3. and each process that made such a change, at its own next sync, whoever came before it.
 */
#ifndef MOUNT_DURABILITY_H
#define MOUNT_DURABILITY_H

#include "base/buffer.h"
#include "base/idmap.h"

#include <stdbool.h>

struct request;
struct server;
struct txn;

/* Why a reply waits for request->needs_seq, which decides the error if that is taken back. */
enum awaiting {
    AWAITING_CHANGE,       /* EIO: the outcome is unknown */
    AWAITING_CONFIRMATION, /* EROFS: it changed nothing, and the member was not the primary */
    AWAITING_READ,         /* ESTALE: what it read is gone */
};

/* Zeroed memory is a fresh one. Only a member of a cluster uses it. */
struct durability {
    uint64_t answered_seq; /* the last commit whose caller did not wait for it */
    struct buffer writers; /* those callers, in order, until their commits have settled */
    bool lost;             /* such a commit was taken back */
    struct idmap losers;   /* the ids of the processes that are yet to be told so */
};

void durability_destroy(struct durability *durability);

/* Sets what the reply waits for, after the request has committed this transaction. */
void durability_committed(struct request *request, const struct txn *txn);
/* Returns whether the reply need wait no longer. Sets request->result if the wait has failed. */
bool durability_is_decided(struct request *request);
/* The commits from this one on are being taken back. */
void durability_take_back(struct server *server, uint64_t seq);

#endif
