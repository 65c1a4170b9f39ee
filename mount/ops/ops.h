/* The handlers of FUSE's operations. Each function fills in one file's. */
#ifndef MOUNT_OPS_OPS_H
#define MOUNT_OPS_OPS_H

#include "mount/upcall/reply.h"
#include "mount/upcall/serve.h"
#include "mount/upcall/transact.h"

void ops_add_names(struct fuse_lowlevel_ops *ops);
void ops_add_attributes(struct fuse_lowlevel_ops *ops);
void ops_add_data(struct fuse_lowlevel_ops *ops);
void ops_add_open(struct fuse_lowlevel_ops *ops); /* in place of the refusal that data.c gives */
void ops_add_allocate(struct fuse_lowlevel_ops *ops);
void ops_add_copy(struct fuse_lowlevel_ops *ops);
void ops_add_xattrs(struct fuse_lowlevel_ops *ops);
void ops_add_sync(struct fuse_lowlevel_ops *ops);
void ops_add_listings(struct fuse_lowlevel_ops *ops);

/* It arrives as STATFS: see upcall/protocol.h. */
extern const struct upcall_type OPS_SYNCFS;

#endif
