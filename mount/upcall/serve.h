/* Making upcalls into requests, and answering the kernel. */
#ifndef MOUNT_UPCALL_SERVE_H
#define MOUNT_UPCALL_SERVE_H

#include "mount/upcall/upcall.h"

/* It is answered before this returns, or else copied. */
void upcall_serve(fuse_req_t req, const struct upcall_type *type, struct upcall *upcall);
/* Serves one that is not the kernel's, and is filled in whole. It must stay where it is until its
 * type's reply, which gets errors too. No signal can interrupt it. */
void upcall_serve_in_place(struct upcall *upcall);

#endif
