/* Access times, on a mount that asks for them.
 *
 * 1. A read that reaches the daemon sets the time, in a commit of its own. That is tried once, so
 *    no read waits or fails for its sake.
 * 2. A cached read does not reach it. So such a mount has the kernel send OPEN, and an open for
 *    reading drops the file's pages, or passes the cached listing by, if a read would set the time.
 * 3. Transactions, batches and replicas set none, so what only reads never writes or conflicts.
 */
#ifndef MOUNT_UPCALL_ATIME_H
#define MOUNT_UPCALL_ATIME_H

#include "mount/upcall/upcall.h"

/* For an open with the flags in upcall->file: whether a read through it would set the time. */
int atime_foresee(struct upcall *upcall, bool *due);

/* The upcall has read the answer's inode, and is outside any transaction. */
void atime_note_read(struct upcall *upcall);

#endif
