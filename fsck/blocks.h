/* Reading blocks, and noting who owns them and which of them redundancy restores. */
#ifndef FSCK_BLOCKS_H
#define FSCK_BLOCKS_H

#include "fsck/check.h"

/* The reads return NULL on failure; a block that cannot be read comes as zeros. */
struct transfer *blocks_read(struct check *check, const uint64_t *blocks, uint32_t count);
/* The mended stripe, or NULL if it is lost. */
struct transfer *blocks_read_stripe(struct check *check, const struct stripe *stripe,
                                    const char *what);
/* Records what a bad block should hold. False if that was known. */
bool blocks_patch(struct check *check, uint64_t block, const uint8_t *bytes);
void blocks_own(struct check *check, const uint64_t *blocks, size_t count);

#endif
