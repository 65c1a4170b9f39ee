/* A store on a simulated device, for every kind of test that drives the real engine. */
#ifndef TESTS_SIM_RIG_H
#define TESTS_SIM_RIG_H

#include "fs/format.h"
#include "fs/fs.h"
#include "tests/simdev/sim.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    RIG_BLOCKS = FORMAT_DEVICE_BYTES_MIN / BLOCK_BYTES,
    RIG_LOG_BLOCKS = FORMAT_LOG_BYTES_MIN / BLOCK_BYTES,
};

static inline void rig_require(int rc, const struct error *error)
{
    if (rc < 0) {
        (void)fprintf(stderr, "cannot set up a store: %s\n", error->text);
        abort();
    }
}

/* A new device that holds an empty store. */
static inline struct sim *rig_format_as(uint32_t format, uint64_t blocks, uint64_t log_blocks,
                                        uint64_t seed)
{
    struct sim *sim = sim_create(blocks, seed);
    const struct format_options options = {
        .format = format, .blocks = blocks, .log_blocks = log_blocks, .seed = seed};
    struct error error;
    rig_require(format_device(sim_dev(sim), &options, &error), &error);
    return sim;
}

static inline struct sim *rig_format(uint64_t blocks, uint64_t log_blocks, uint64_t seed)
{
    return rig_format_as(SUPER_FORMAT_NEWEST, blocks, log_blocks, seed);
}

static inline struct settings rig_settings(void)
{
    struct settings settings = settings_default();
    settings.recovery = RECOVERY_LAZY;
    settings.memory_bytes = 64 * MIB;
    return settings;
}

static inline int rig_open(struct fs *fs, struct sim *sim, struct error *error)
{
    const struct settings settings = rig_settings();
    return fs_open(fs, sim_dev(sim), &settings, &(struct engine_start){.nonce = 1}, error);
}

static inline int rig_attempt_sync(void *engine)
{
    return engine_await(engine, ((struct engine *)engine)->wal.totals.seq);
}

/* Returns once every commit is durable. */
static inline int rig_sync(struct fs *fs)
{
    return fs_wait(fs, rig_attempt_sync, &fs->engine);
}

#endif
