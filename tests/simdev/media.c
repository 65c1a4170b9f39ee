#include "tests/simdev/media.h"

#include <string.h>

static bool is_within(uint64_t block, uint64_t first, uint32_t count)
{
    return block >= first && block - first < count;
}

void sim_media_copy_durable(struct sim_media *copy, const struct sim_media *media)
{
    copy->durable = sim_image_share(media->durable);
    copy->current = sim_image_share(media->durable);
}

void sim_media_release(struct sim_media *media)
{
    for (size_t i = 0; i < media->cache_count; i++)
        sim_page_release(media->cache[i].page);
    sim_free(media->cache);
    sim_free(media->bad);
    sim_image_release(media->durable);
    sim_image_release(media->current);
}

static void set_current(struct sim_media *media, uint64_t block, struct sim_page *page)
{
    sim_image_set(&media->current, block, page);
    if (sim_media_health(media, block, 1) == SIM_BLOCK_UNREADABLE)
        sim_media_set_health(media, block, SIM_BLOCK_GOOD);
}

void sim_media_write(struct sim_media *media, uint64_t block, struct sim_page *const *pages,
                     uint32_t count)
{
    if (media->cache_count + count > media->cache_capacity) {
        media->cache_capacity = 2 * (media->cache_count + count);
        media->cache = sim_reallocate(media->cache, media->cache_capacity * sizeof(*media->cache));
    }
    for (uint32_t i = 0; i < count; i++) {
        media->cache[media->cache_count++] =
            (struct sim_cached_write){media->next_serial++, block + i, sim_page_share(pages[i])};
        set_current(media, block + i, pages[i]);
    }
}

void sim_media_write_durably(struct sim_media *media, uint64_t block, struct sim_page *const *pages,
                             uint32_t count)
{
    /* An older cached write must not come back over this one. */
    size_t kept = 0;
    for (size_t i = 0; i < media->cache_count; i++) {
        if (is_within(media->cache[i].block, block, count))
            sim_page_release(media->cache[i].page);
        else
            media->cache[kept++] = media->cache[i];
    }
    media->cache_count = kept;
    for (uint32_t i = 0; i < count; i++) {
        sim_image_set(&media->durable, block + i, pages[i]);
        set_current(media, block + i, pages[i]);
    }
}

static bool happens(uint32_t sixteenths, struct random *random)
{
    return random_below(random, 16) < sixteenths;
}

static void write_torn(struct sim_media *media, uint64_t block, const struct sim_page *page,
                       struct random *random)
{
    uint8_t data[BLOCK_BYTES];
    memcpy(data, sim_page_data(sim_image_get(media->current, block)), BLOCK_BYTES);
    uint64_t landed = random_next(random);
    for (size_t at = 0; at < BLOCK_BYTES; at += SIM_SECTOR_BYTES, landed >>= 1) {
        if (landed & 1)
            memcpy(data + at, sim_page_data(page) + at, SIM_SECTOR_BYTES);
    }
    struct sim_page *torn = sim_page_create(data);
    sim_media_write(media, block, &torn, 1);
    sim_page_release(torn);
}

void sim_media_write_partly(struct sim_media *media, uint64_t block, struct sim_page *const *pages,
                            uint32_t count, struct sim_odds odds, struct random *random)
{
    if (!happens(odds.request_lands, random))
        return;
    for (uint32_t i = 0; i < count; i++) {
        if (!happens(odds.block_lands, random))
            continue;
        if (happens(odds.block_tears, random))
            write_torn(media, block + i, pages[i], random);
        else
            sim_media_write(media, block + i, &pages[i], 1);
    }
}

void sim_media_flush(struct sim_media *media, uint64_t serial)
{
    size_t kept = 0;
    for (size_t i = 0; i < media->cache_count; i++) {
        const struct sim_cached_write write = media->cache[i];
        if (write.serial < serial) {
            sim_image_set(&media->durable, write.block, write.page);
            sim_page_release(write.page);
        } else {
            media->cache[kept++] = write;
        }
    }
    media->cache_count = kept;
}

void sim_media_set_health(struct sim_media *media, uint64_t block, enum sim_health health)
{
    size_t i = 0;
    while (i < media->bad_count && media->bad[i].block != block)
        i++;
    if (i == media->bad_count)
        media->bad = sim_reallocate(media->bad, ++media->bad_count * sizeof(*media->bad));
    media->bad[i] = (struct sim_bad_block){block, health};
}

enum sim_health sim_media_health(const struct sim_media *media, uint64_t block, uint32_t count)
{
    enum sim_health worst = SIM_BLOCK_GOOD;
    for (size_t i = 0; i < media->bad_count; i++) {
        if (is_within(media->bad[i].block, block, count) && media->bad[i].health > worst)
            worst = media->bad[i].health;
    }
    return worst;
}
