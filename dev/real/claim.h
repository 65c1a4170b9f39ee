/* Opening an image or a block device so that nobody else uses it meanwhile.
 *
 * The claim on an image is an exclusive flock. On a block device it is O_EXCL, which keeps the
 * kernel's own file systems out too, and a shared flock. Claiming a loop device locks its backing
 * file as well. All of it ends with the descriptors, so a killed owner leaves nothing stale, and
 * its writes in flight keep the claim until they are over. A child that outlives its parent must
 * close the descriptors.
 */
#ifndef DEV_REAL_CLAIM_H
#define DEV_REAL_CLAIM_H

#include "base/error.h"

#include <stdbool.h>
#include <stdint.h>

#define DEV_FILE_READ_ONLY 0x1U
#define DEV_FILE_SHARED 0x2U  /* read-only and unlocked: the content may change under the reader */
#define DEV_FILE_AT_ONCE 0x4U /* no waiting for an owner to leave */

struct claim {
    int fd;
    int backing_fd; /* the file behind a loop device, or -1 */
    bool block_device;
    bool read_only;
};

/* Waits about two seconds for an owner that is on its way out, then gives -EBUSY. */
int claim_take(const char *path, uint32_t flags, struct claim *claim, struct error *error);

/* Replaces a descriptor that can only read, and lets no other claim in meanwhile. No transfer may
 * be in flight. `fd` can change even if it fails. */
int claim_make_writable(struct claim *claim);

/* The present size. */
int claim_bytes(const struct claim *claim, uint64_t *bytes);

void claim_release(struct claim *claim);

#endif
