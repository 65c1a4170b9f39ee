/* The real device: an image file or a block device.
 *
 * It uses io_uring and direct I/O, and falls back to threads or to buffered I/O where the host
 * denies them; dev.h's contract holds either way. LAPSEFS_IO=threads in the environment chooses the
 * threads. A request that reaches beyond `blocks` fails with -EIO. The device does not survive a
 * fork in the child.
 */
#ifndef DEV_REAL_FILE_H
#define DEV_REAL_FILE_H

#include "base/error.h"
#include "dev/dev.h"
#include "dev/real/claim.h"

#include <stdint.h>
#include <sys/stat.h>

/* `flags` are claim.h's DEV_FILE_*. -EBUSY if somebody else has the device. */
int dev_file_open(const char *path, uint32_t flags, struct dev **out, struct error *error);

/* The same for a caller that has work to do between claiming the device and using it. The claim
 * passes to the device on success. */
int dev_file_adopt(struct claim *claim, const char *path, struct dev **out, struct error *error);

/* For a device that was opened with DEV_FILE_READ_ONLY. No request may be in flight. */
int dev_file_make_writable(struct dev *dev);

int dev_file_stat(struct dev *dev, struct stat *status);

/* Why `mode` is not "io_uring, direct", for people; NULL if it is. */
const char *dev_file_fallback(const struct dev *dev);

/* Why a write may fail for want of room on the host, for people; NULL if none can. It is as of
 * the opening or the last dev_resize. */
const char *dev_file_unreserved(const struct dev *dev);

#endif
