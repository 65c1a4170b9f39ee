/* Loop devices, through which one image can be reached under two names. Both calls rely on sysfs
 * and on the caller's permissions, and find nothing where those do not let them look. */
#ifndef DEV_REAL_LOOP_H
#define DEV_REAL_LOOP_H

#include <limits.h>
#include <stdbool.h>

/* A read-only descriptor of the file behind the block device `fd`, or a negative errno. `whole`
 * tells whether the device covers all of that file. If the file is a block device too, -EBUSY means
 * that it is held, and a descriptor of the whole holds it. */
int loop_open_backing_file(int fd, bool *whole);

/* Finds a loop device over the file `fd` that is mounted or otherwise held. */
bool loop_find_busy(int fd, char device[PATH_MAX]);

#endif
