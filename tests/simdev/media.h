/* What a simulated device holds: durable content, and a volatile cache in front of it.
 *
 * `current` is always `durable` with the cached writes applied in order. All zero is an empty
 * medium. Every call takes its own share of the pages that it keeps.
 */
#ifndef TESTS_SIMDEV_MEDIA_H
#define TESTS_SIMDEV_MEDIA_H

#include "base/random.h"
#include "tests/simdev/memory.h"

enum {
    SIM_SECTOR_BYTES = 512
};

enum sim_health {
    SIM_BLOCK_GOOD,
    SIM_BLOCK_UNREADABLE, /* reads get -EIO until it is written, as when a disk remaps a sector */
    SIM_BLOCK_DEAD,       /* reads and writes get -EIO */
};

struct sim_cached_write {
    uint64_t serial;
    uint64_t block;
    struct sim_page *page;
};

struct sim_bad_block {
    uint64_t block;
    enum sim_health health;
};

struct sim_media {
    struct sim_image *durable;
    struct sim_image *current;
    struct sim_cached_write *cache; /* oldest first */
    size_t cache_count;
    size_t cache_capacity;
    uint64_t next_serial;
    struct sim_bad_block *bad;
    size_t bad_count;
};

/* How an interrupted write fares, in sixteenths. */
struct sim_odds {
    uint32_t request_lands; /* at all; then, for each of its blocks: */
    uint32_t block_lands;
    uint32_t block_tears; /* if it lands */
};

/* Gives an empty medium the durable content of another. */
void sim_media_copy_durable(struct sim_media *copy, const struct sim_media *media);
void sim_media_release(struct sim_media *media);

void sim_media_write(struct sim_media *media, uint64_t block, struct sim_page *const *pages,
                     uint32_t count);
void sim_media_write_durably(struct sim_media *media, uint64_t block, struct sim_page *const *pages,
                             uint32_t count);
/* Caches those sectors of a write that chance lets through. */
void sim_media_write_partly(struct sim_media *media, uint64_t block, struct sim_page *const *pages,
                            uint32_t count, struct sim_odds odds, struct random *random);

/* Makes durable the writes that were cached before `next_serial` had this value. */
void sim_media_flush(struct sim_media *media, uint64_t serial);

void sim_media_set_health(struct sim_media *media, uint64_t block, enum sim_health health);
/* The worst in the range. */
enum sim_health sim_media_health(const struct sim_media *media, uint64_t block, uint32_t count);

#endif
