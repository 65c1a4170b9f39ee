/* One member, "a:1", on a simulated device. What it sends must be well formed, and goes nowhere. */
#ifndef TESTS_CLUSTER_SOLO_H
#define TESTS_CLUSTER_SOLO_H

#include "fs/replica.h"
#include "tests/sim/rig.h"

enum {
    SOLO_TURNS = 40
};

struct solo {
    struct sim *sim;
    struct net net;
    struct fs fs;
    struct hard_state hard_state; /* as it was at the start */
    struct replica replica;
};

static inline void solo_send(struct net *net, const char *address, const uint8_t *bytes,
                             size_t size)
{
    (void)net;
    struct decoder in = decoder_make(bytes, size);
    if (!*address || !envelope_decode(&in, &(struct envelope){.cluster = 0}))
        abort();
}

static inline void solo_flush(struct net *net)
{
    (void)net;
}

static inline size_t solo_backlog(struct net *net, const char *address)
{
    (void)net;
    (void)address;
    return 0;
}

/* The device of a founder or, with a peer, of a member that joins. */
static inline struct sim *solo_enrol(const char *peer)
{
    struct sim *sim = rig_format(RIG_BLOCKS, RIG_LOG_BLOCKS, 1);
    const struct enrolment enrolment = {.address = "a:1", .peer = peer};
    struct error error;
    rig_require(replica_enrol(sim_dev(sim), &enrolment, &error), &error);
    return sim;
}

/* Takes over the device. */
static inline void solo_open(struct solo *solo, struct sim *sim)
{
    *solo = (struct solo){.sim = sim, .net = {solo_send, solo_flush, solo_backlog}};
    struct error error;
    rig_require(rig_open(&solo->fs, sim, &error), &error);
    rig_require(hard_state_read(&solo->fs.engine.volume, &solo->hard_state, &error), &error);
    rig_require(replica_open(&solo->replica, &solo->fs, &solo->hard_state, &solo->net,
                             &(struct replica_watcher){.context = NULL}, 1, &error),
                &error);
}

static inline void solo_run(struct solo *solo)
{
    struct volume *volume = &solo->fs.engine.volume;
    for (uint32_t i = 0; i < SOLO_TURNS; i++) {
        volume->now_ns += NS_PER_MS;
        dev_poll(volume->dev, true);
        replica_step(&solo->replica);
        fs_step(&solo->fs);
    }
}

static inline void solo_close(struct solo *solo)
{
    replica_close(&solo->replica);
    fs_close(&solo->fs);
    dev_close(sim_dev(solo->sim));
}

#endif
