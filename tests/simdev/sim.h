/* A simulated device in memory, as unkind as dev.h allows. Its seed decides all that it does.
 *
 * 1. A request completes after a random number of polls, now and then a great many. Until then a
 *    read's buffer holds junk. A read that overlaps a write in flight sees either content.
 * 2. A failed write leaves any mix of old and new sectors, and a failed read leaves junk.
 * 3. Misuse aborts the program: a request that is empty, unaligned, out of range or already in
 *    flight, overlapping writes in flight, a buffer changed while it is being written, and a close
 *    with requests outstanding. So does running out of memory.
 * 4. Devices that descend from one another share memory, and belong to one thread.
 */
#ifndef TESTS_SIMDEV_SIM_H
#define TESTS_SIMDEV_SIM_H

#include "dev/dev.h"
#include "tests/simdev/media.h"

#include <stdbool.h>
#include <stdint.h>

struct sim;

/* A device of zeros. dev_close frees it. */
struct sim *sim_create(uint64_t blocks, uint64_t seed);
struct dev *sim_dev(struct sim *sim);

/* ---- Crashes ---- */

/* What becomes of the writes that are unflushed or in flight. */
enum sim_crash {
    SIM_POWER_CUT,          /* any are dropped, overtaken or torn by sector */
    SIM_POWER_CUT_DROP_ALL, /* one extreme: only what is durable survives */
    SIM_POWER_CUT_KEEP_ALL, /* the other: all of them land whole */
    SIM_PROCESS_KILL,       /* they stay unflushed; those in flight land in whole, in part or not */
};

/* A new device that holds what this crash would leave now, and has the same bad blocks. The
 * original is not disturbed. The cost depends on the unflushed writes, not on the device's size. */
struct sim *sim_clone(const struct sim *sim, enum sim_crash crash, uint64_t seed);

/* Calls `hook` whenever the possible crash states change: once a write is submitted, and once a
 * write or a flush has taken effect, before its `done`. The hook may clone the device and use the
 * clone. NULL removes it. */
void sim_set_hook(struct sim *sim, void (*hook)(struct sim *sim, void *context), void *context);

/* ---- Faults ---- */

/* Fails `count` calls with the negative errno `error`, from the `nth` after this one (1: the next).
 * A call is a request or a resize. UINT64_MAX calls make a device that has died; 0 calls, one that
 * works again. */
void sim_fail_calls(struct sim *sim, uint64_t nth, uint64_t count, int error);

void sim_set_health(struct sim *sim, uint64_t block, enum sim_health health);

/* Makes flushes and synchronous writes lie, to show that a test notices. */
void sim_set_lying(struct sim *sim, bool lying);

/* dev_resize extends the device like an image, up to this many blocks. At first SIM_BLOCKS_MAX. */
void sim_set_capacity(struct sim *sim, uint64_t blocks);

/* ---- Looking inside ---- */

/* What a read would give, and a durable change, both at once and uncounted. */
void sim_peek(const struct sim *sim, uint64_t block, uint8_t data[BLOCK_BYTES]);
void sim_poke(struct sim *sim, uint64_t block, const uint8_t data[BLOCK_BYTES]);

/* Since the device was created or cloned; requests count when they are submitted. */
struct sim_counters {
    uint64_t calls;
    uint64_t reads;
    uint64_t writes; /* the synchronous ones too */
    uint64_t sync_writes;
    uint64_t flushes;
    uint64_t blocks_read;
    uint64_t blocks_written;
    uint64_t failures;    /* calls that sim_fail_calls or a bad block failed */
    uint64_t outstanding; /* requests, now */
    uint64_t unflushed;   /* block writes, now */
};

struct sim_counters sim_counters(const struct sim *sim);

#endif
