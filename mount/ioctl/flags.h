/* The ioctls of chattr(1) and lsattr(1). The kernel has checked who may set which flag. */
#ifndef MOUNT_IOCTL_FLAGS_H
#define MOUNT_IOCTL_FLAGS_H

#include "mount/upcall/upcall.h"

bool flags_is_ioctl(uint32_t number);
int flags_ioctl(struct upcall *upcall, uint32_t number);

#endif
