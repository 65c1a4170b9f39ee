/* File locks in a run, which mean what they do outside it.
 *
 * The kernel keeps a view's locks apart from those on the real files, and tells the daemon of
 * neither. So `lapsefs run` intercepts each call, takes the same lock on the real file, and only
 * then lets the call go on to take the view's.
 *
 * 1. Having got a real lock, the transaction moves to the latest state. If what it has read has
 *    changed, it cannot, and the attempt is lost.
 * 2. An exclusive lock is held until the attempt ends, since its changes appear only then.
 * 3. A shared lock is released soon after the run has released it, and taken again for the commit.
 * 4. A transaction has its own copy of every page. So a lock that is shared with a process outside
 *    cannot go with a shared, writable mapping of the file, as it does for SQLite's WAL index.
 * 5. A retry begins with the first exclusive lock that the command asked for, so that it gets its
 *    turn before it reads. Taking more could invert the order that the command keeps.
 */
#ifndef CLI_RUN_LOCKS_LOCKS_H
#define CLI_RUN_LOCKS_LOCKS_H

#include "cli/run/intercept/intercept.h"
#include "cli/run/locks/options.h"

struct locks;

int locks_open(const struct locks_options *options, struct locks **out);
/* Accepts NULL. */
void locks_close(struct locks *locks);

/* An attempt calls these in this order, and may skip from any of them to locks_release. */

/* Before the transaction begins. */
void locks_prepare(struct locks *locks);
/* The calls to intercept. */
struct intercept_table locks_table(struct locks *locks);
/* Before the interceptor starts. If the attempt is lost, the keeper is told to end the command. */
void locks_attach(struct locks *locks, struct lapsefs_txn *txn, pid_t keeper);
/* Once the interceptor has stopped. */
void locks_detach(struct locks *locks);
/* Before the commit. False if the attempt is lost. */
bool locks_confirm(struct locks *locks);
/* Once the transaction is over. */
void locks_release(struct locks *locks);

/* Why the attempt was lost, or NULL. *transient says whether another could succeed. */
const char *locks_failure(const struct locks *locks, bool *transient);

#endif
