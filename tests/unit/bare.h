/* A volume on a simulated device with no store on it, for the modules below the engine. */
#ifndef TESTS_UNIT_BARE_H
#define TESTS_UNIT_BARE_H

#include "dev/transfer.h"
#include "tests/simdev/sim.h"
#include "tests/unit/testing.h"

enum {
    BARE_FIRST_BLOCK = 400,
    BARE_BLOCKS = 1 << 16
};

struct bare {
    struct sim *sim;
    struct volume volume;
};

/* The result of a call, once it no longer waits for the device. */
#define AWAITED(volume, call)                 \
    ({                                        \
        int awaited;                          \
        while ((awaited = (call)) == -E_WAIT) \
            volume_drain(volume);             \
        awaited;                              \
    })

static inline struct bare bare_open(void)
{
    struct sim *sim = sim_create(BARE_BLOCKS, 1);
    return (struct bare){
        sim,
        {.dev = sim_dev(sim), .seed = 1, .first_block = BARE_FIRST_BLOCK, .blocks = BARE_BLOCKS}};
}

static inline void bare_spoil(struct bare *bare, uint64_t block)
{
    uint8_t data[BLOCK_BYTES];
    sim_peek(bare->sim, block, data);
    data[block % BLOCK_BYTES] ^= 1;
    sim_poke(bare->sim, block, data);
}

/* An `emit` for btree_write. */
static inline void bare_write(void *context, struct transfer *transfer)
{
    (void)context;
    assert_int_equal(transfer_run(transfer, DEV_WRITE_SYNC), 0);
    transfer_free(transfer);
}

#endif
