/* What a device holds before it is formatted. */
#ifndef MKFS_SIGNATURE_H
#define MKFS_SIGNATURE_H

#include "base/error.h"
#include "dev/real/claim.h"

#include <stdint.h>

/* -EEXIST if the first `bytes` hold anything that libblkid knows or a lapsefs store, or if they
 * belong to an image and are not all zero. */
int signature_check_blank(const struct claim *claim, const char *path, uint64_t bytes,
                          struct error *error);

/* Durably erases every signature that libblkid finds in the first `bytes`, so that no other tool
 * takes the store for what was there. */
int signature_wipe(const struct claim *claim, const char *path, uint64_t bytes,
                   struct error *error);

#endif
