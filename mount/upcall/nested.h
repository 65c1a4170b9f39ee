/* Committing a nested transaction: to its parent's view it is as a batch that has joined. */
#ifndef MOUNT_UPCALL_NESTED_H
#define MOUNT_UPCALL_NESTED_H

#include "mount/upcall/upcall.h"

/* Commits the view that the upcall holds. The reply then waits for the parent's invalidations. */
int nested_commit(struct upcall *upcall);

#endif
