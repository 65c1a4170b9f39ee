/* The shutdown ioctl of ext4, XFS and F2FS, with which programs test their recovery from a crash:
 * from then on nothing reaches the device, until the store is mounted again. */
#ifndef MOUNT_IOCTL_SHUTDOWN_H
#define MOUNT_IOCTL_SHUTDOWN_H

#include "mount/upcall/upcall.h"

#include <sys/ioctl.h>

#define SHUTDOWN_IOCTL _IOR('X', 125, uint32_t)

/* The operation's `offset` is the address of the caller's argument. */
int shutdown_ioctl(struct upcall *upcall);

#endif
