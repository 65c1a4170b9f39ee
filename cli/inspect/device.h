/* Opening a store's device only to look at it, mounted or not. */
#ifndef CLI_INSPECT_DEVICE_H
#define CLI_INSPECT_DEVICE_H

#include "dev/super.h"
#include "dev/volume.h"

struct device {
    struct volume volume;
    struct super super;
    bool lone; /* only one copy of the superblock is good */
};

/* Reads the newest superblock. An error's text names the path. */
int device_open(struct device *device, const char *path, struct error *error);
void device_close(struct device *device);

#endif
