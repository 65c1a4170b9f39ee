/* A device that holds a store, and the state that all the engine's parts share: settings, time,
 * health, and who waits for what. Only the functions here change it. Nothing in the engine blocks:
 * see base/wait.h. */
#ifndef DEV_VOLUME_H
#define DEV_VOLUME_H

#include "base/error.h"
#include "base/settings.h"
#include "base/util.h"
#include "base/wait.h"
#include "dev/dev.h"
#include "dev/rollbacks.h"

#define VOLUME_RETRY_NS NS_PER_S /* how long a failed read is remembered */

struct volume {
    struct dev *dev;
    const struct settings *settings; /* NULL in the offline tools, which open no engine */
    uint64_t seed;        /* keys every checksum, so that another store's blocks never verify */
    uint64_t name_seed;   /* keys the hashes of names; the same throughout a cluster */
    uint64_t first_block; /* of the data area */
    uint64_t blocks;      /* of the store */
    bool read_only;
    struct rollbacks rollbacks;

    uint64_t now_ns; /* monotonic; set by whoever drives the engine */
    struct waits waits;
    uint64_t transfers; /* in flight */

    int failure; /* once set, nothing more is written or acknowledged */
    struct error failure_reason;
    bool is_shut_down; /* the failure was asked for */
    uint64_t blocks_repaired;
    uint64_t damage_found;
};

/* `settings` stays the caller's. super_read then fills in what the store says of itself. */
static inline void volume_init(struct volume *volume, struct dev *dev,
                               const struct settings *settings, uint64_t now_ns)
{
    *volume = (struct volume){
        .dev = dev, .settings = settings, .read_only = settings->read_only, .now_ns = now_ns};
}

/* For whoever drives the engine. */
static inline void volume_set_time(struct volume *volume, uint64_t now_ns)
{
    volume->now_ns = now_ns;
}

static inline void volume_set_read_only(struct volume *volume, bool read_only)
{
    volume->read_only = read_only;
}

static inline void volume_set_name_seed(struct volume *volume, uint64_t name_seed)
{
    volume->name_seed = name_seed;
}

static inline void volume_set_rollbacks(struct volume *volume, const struct rollbacks *rollbacks)
{
    volume->rollbacks = *rollbacks;
}

/* Around a request to the device that is no struct transfer, so that volume_drain waits for it. */
static inline void volume_begin_io(struct volume *volume)
{
    volume->transfers++;
}

static inline void volume_end_io(struct volume *volume)
{
    assert(volume->transfers > 0);
    volume->transfers--;
}

/* Whether nothing is in flight. */
static inline bool volume_is_idle(const struct volume *volume)
{
    return volume->transfers == 0;
}

static inline bool volume_writable(const struct volume *volume)
{
    return !volume->read_only && volume->failure == 0;
}

static inline bool volume_holds(const struct volume *volume, uint64_t block)
{
    return block >= volume->first_block && block < volume->blocks;
}

void volume_report(const struct volume *volume, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Turns the store read-only for good. Keeps the first cause. */
void volume_fail(struct volume *volume, int code, const char *doing);

/* The same on request. */
void volume_shut_down(struct volume *volume);

void volume_note_repair(struct volume *volume, uint64_t block);
void volume_note_damage(struct volume *volume, const char *what, uint64_t block);

/* Blocks until no transfer is in flight. For opening, closing and the offline tools. */
void volume_drain(struct volume *volume);

#endif
