/* Sockets and FIFOs in a view.
 *
 * The kernel finds the other end by the node, and a view's nodes are its own. So a call that
 * connects to or opens one that the transaction did not make is given the real node, or that of
 * the ancestor that made it. Any other call
 * gets the view's, so that a change of mode or owner stays in the transaction. The name is never
 * cached, since each call must be told apart.
 *
 * Where the daemon may not see which call it is, the caller gets the view's node.
 */
#ifndef MOUNT_UPCALL_ENDPOINTS_H
#define MOUNT_UPCALL_ENDPOINTS_H

#include "mount/upcall/upcall.h"

static inline bool endpoint_is_one(const struct inode *inode)
{
    return S_ISSOCK(inode->mode) || S_ISFIFO(inode->mode);
}

/* For a lookup in a view that has found one. It may change upcall->request.answer.inode and
 * upcall->target to the real ones. It runs outside any step, and may return -E_WAIT. */
int endpoint_choose(struct upcall *upcall);

#endif
