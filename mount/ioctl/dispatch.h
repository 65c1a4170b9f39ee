/* Checking an ioctl's number and size, and finding its handler. */
#ifndef MOUNT_IOCTL_DISPATCH_H
#define MOUNT_IOCTL_DISPATCH_H

#include <fuse_lowlevel.h>

void ops_add_ioctl(struct fuse_lowlevel_ops *ops);

#endif
