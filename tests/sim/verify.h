/* Reading a whole store back and comparing it with the model. */
#ifndef TESTS_SIM_VERIFY_H
#define TESTS_SIM_VERIFY_H

#include "tests/sim/world.h"

/* Any difference is a fault. */
void verify_all(struct world *world);

/* What gave EIO, which here is no fault. Whatever is beneath an inode that did is not counted. */
struct losses {
    uint64_t inodes;
    uint64_t blocks;
};

struct losses verify_what_is_left(struct world *world);

#endif
