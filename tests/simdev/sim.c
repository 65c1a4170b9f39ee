#include "tests/simdev/sim.h"

#include "base/random.h"
#include "base/util.h"
#include "tests/simdev/media.h"

#include <errno.h>
#include <string.h>

enum {
    JUNK = 0xA5,
    USUAL_POLLS_MAX = 3,
    STRAGGLER_POLLS_MAX = 40,
    STRAGGLER_ONE_IN = 10
};

/* A request in flight. */
struct flight {
    struct flight *next;
    struct dev_request *request;
    uint64_t due_poll;
    uint64_t serial; /* the medium's, at submission: what a flush covers */
    int error;       /* that it was chosen to fail with */
    uint32_t page_count;
    struct sim_page *pages[]; /* a write's data as it was submitted */
};

struct sim {
    struct dev dev;
    struct random random;
    struct sim_media media;
    struct flight *flights;
    uint64_t polls;
    uint64_t capacity;
    struct sim_counters counters;
    uint64_t fail_from_call;
    uint64_t fail_count;
    int fail_error;
    bool lying;
    void (*hook)(struct sim *sim, void *context);
    void *hook_context;
};

static const struct sim_odds FAILED_WRITE_ODDS = {12, 12, 4};

static bool is_write(const struct dev_request *request)
{
    return request->opcode == DEV_WRITE || request->opcode == DEV_WRITE_SYNC;
}

static uint8_t *block_data(const struct dev_request *request, uint32_t index)
{
    return request->data + (size_t)index * BLOCK_BYTES;
}

static void check_range(const struct sim *sim, uint64_t block, uint32_t count)
{
    if (block > sim->dev.blocks || count > sim->dev.blocks - block)
        sim_abort("a block is out of range");
}

static void check_request(const struct sim *sim, const struct dev_request *request)
{
    if (request->opcode != DEV_FLUSH) {
        if (request->count == 0 || !request->data)
            sim_abort("a request is empty");
        if ((uintptr_t)request->data % BLOCK_BYTES != 0)
            sim_abort("a buffer is unaligned");
        check_range(sim, request->block, request->count);
    }
    for (const struct flight *flight = sim->flights; flight; flight = flight->next) {
        const struct dev_request *other = flight->request;
        if (other == request)
            sim_abort("a request is already in flight");
        if (is_write(request) && is_write(other) && request->block < other->block + other->count &&
            other->block < request->block + request->count)
            sim_abort("writes in flight overlap");
    }
}

/* Counts a call, and gives the error that it is to fail with, or 0. */
static int count_call(struct sim *sim)
{
    const uint64_t call = ++sim->counters.calls;
    const bool fails = call >= sim->fail_from_call && call - sim->fail_from_call < sim->fail_count;
    sim->counters.failures += fails;
    return fails ? sim->fail_error : 0;
}

static void call_hook(struct sim *sim)
{
    if (sim->hook)
        sim->hook(sim, sim->hook_context);
}

static uint64_t random_delay(struct random *random)
{
    const bool straggles = random_below(random, STRAGGLER_ONE_IN) == 0;
    return 1 + random_below(random, straggles ? STRAGGLER_POLLS_MAX : USUAL_POLLS_MAX);
}

static void sim_submit(struct dev *dev, struct dev_request *request)
{
    struct sim *sim = CONTAINER_OF(dev, struct sim, dev);
    check_request(sim, request);
    const uint32_t page_count = is_write(request) ? request->count : 0;
    struct flight *flight =
        sim_reallocate(NULL, sizeof(*flight) + page_count * sizeof(struct sim_page *));
    *flight = (struct flight){
        .next = sim->flights,
        .request = request,
        .due_poll = sim->polls + random_delay(&sim->random),
        .serial = sim->media.next_serial,
        .error = count_call(sim),
        .page_count = page_count,
    };
    for (uint32_t i = 0; i < page_count; i++)
        flight->pages[i] = sim_page_create(block_data(request, i));
    sim->flights = flight;
    sim->counters.outstanding++;

    if (request->opcode == DEV_FLUSH) {
        sim->counters.flushes++;
    } else if (request->opcode == DEV_READ) {
        sim->counters.reads++;
        sim->counters.blocks_read += request->count;
        memset(request->data, JUNK, (size_t)request->count * BLOCK_BYTES);
    } else {
        sim->counters.writes++;
        sim->counters.sync_writes += request->opcode == DEV_WRITE_SYNC;
        sim->counters.blocks_written += request->count;
        call_hook(sim);
    }
}

static const struct sim_page *page_for_read(struct sim *sim, uint64_t block)
{
    for (const struct flight *flight = sim->flights; flight; flight = flight->next) {
        const uint64_t index = block - flight->request->block;
        if (index < flight->page_count && !flight->error && random_below(&sim->random, 2))
            return flight->pages[index];
    }
    return sim_image_get(sim->media.current, block);
}

static void finish_read(struct sim *sim, const struct dev_request *request)
{
    for (uint32_t i = 0; i < request->count; i++)
        memcpy(block_data(request, i), sim_page_data(page_for_read(sim, request->block + i)),
               BLOCK_BYTES);
}

static void finish_write(struct sim *sim, struct flight *flight)
{
    const struct dev_request *request = flight->request;
    const uint32_t count = flight->page_count;
    for (uint32_t i = 0; i < count; i++) {
        if (memcmp(block_data(request, i), sim_page_data(flight->pages[i]), BLOCK_BYTES) != 0)
            sim_abort("a buffer changed while its write was in flight");
    }
    if (flight->error)
        sim_media_write_partly(&sim->media, request->block, flight->pages, count, FAILED_WRITE_ODDS,
                               &sim->random);
    else if (request->opcode == DEV_WRITE_SYNC && !sim->lying)
        sim_media_write_durably(&sim->media, request->block, flight->pages, count);
    else
        sim_media_write(&sim->media, request->block, flight->pages, count);
    for (uint32_t i = 0; i < count; i++)
        sim_page_release(flight->pages[i]);
}

static bool meets_bad_block(const struct sim *sim, const struct dev_request *request)
{
    if (request->opcode == DEV_FLUSH)
        return false;
    const enum sim_health health = sim_media_health(&sim->media, request->block, request->count);
    return is_write(request) ? health == SIM_BLOCK_DEAD : health != SIM_BLOCK_GOOD;
}

static void finish(struct sim *sim, struct flight *flight)
{
    struct dev_request *request = flight->request;
    if (!flight->error && meets_bad_block(sim, request)) {
        flight->error = -EIO;
        sim->counters.failures++;
    }
    const int result = flight->error;
    if (is_write(request))
        finish_write(sim, flight);
    else if (result == 0 && request->opcode == DEV_READ)
        finish_read(sim, request);
    else if (result == 0 && !sim->lying)
        sim_media_flush(&sim->media, flight->serial);
    sim_free(flight);
    sim->counters.outstanding--;
    if (request->opcode != DEV_READ)
        call_hook(sim);
    request->done(request, result);
}

/* Unlinks one of the requests that are due, each as likely as another. */
static struct flight *take_due(struct sim *sim)
{
    struct flight **chosen = NULL;
    uint64_t seen = 0;
    for (struct flight **link = &sim->flights; *link; link = &(*link)->next) {
        if ((*link)->due_poll <= sim->polls && random_below(&sim->random, ++seen) == 0)
            chosen = link;
    }
    if (!chosen)
        return NULL;
    struct flight *flight = *chosen;
    *chosen = flight->next;
    return flight;
}

static uint32_t sim_poll(struct dev *dev, bool wait)
{
    struct sim *sim = CONTAINER_OF(dev, struct sim, dev);
    uint32_t completed = 0;
    do {
        sim->polls++;
        for (struct flight *flight; (flight = take_due(sim)); completed++)
            finish(sim, flight);
    } while (wait && completed == 0 && sim->flights);
    return completed;
}

static int sim_resize(struct dev *dev, uint64_t blocks)
{
    struct sim *sim = CONTAINER_OF(dev, struct sim, dev);
    const int result = count_call(sim);
    if (result < 0 || blocks <= dev->blocks)
        return result;
    if (blocks > sim->capacity)
        return -ENOSPC;
    dev->blocks = blocks;
    return 0;
}

static void sim_close(struct dev *dev)
{
    struct sim *sim = CONTAINER_OF(dev, struct sim, dev);
    if (sim->flights)
        sim_abort("closed with requests outstanding");
    sim_media_release(&sim->media);
    sim_free(sim);
}

static const struct dev_ops SIM_OPS = {sim_submit, sim_poll, sim_resize, sim_close};

struct sim *sim_create(uint64_t blocks, uint64_t seed)
{
    if (blocks > SIM_BLOCKS_MAX)
        sim_abort("the size is out of range");
    struct sim *sim = sim_reallocate(NULL, sizeof(*sim));
    *sim = (struct sim){
        .dev = {.ops = &SIM_OPS, .blocks = blocks, .event_fd = -1, .mode = "simulated"},
        .random = {seed},
        .capacity = SIM_BLOCKS_MAX,
    };
    return sim;
}

struct dev *sim_dev(struct sim *sim)
{
    return &sim->dev;
}

/* One set of odds for a whole crash. Were each sector a coin toss, the telling states, in which
 * nearly all or nearly nothing landed, would never come up. */
static struct sim_odds crash_odds(enum sim_crash crash, struct random *random)
{
    static const struct sim_odds MIXED[] = {
        {8, 16, 0}, {14, 16, 0}, {2, 16, 0}, {16, 15, 0}, {16, 16, 1}, {12, 12, 4}, {16, 16, 16},
    };
    if (crash == SIM_POWER_CUT_DROP_ALL)
        return (struct sim_odds){0, 0, 0};
    if (crash == SIM_POWER_CUT_KEEP_ALL)
        return (struct sim_odds){16, 16, 0};
    struct sim_odds odds = MIXED[random_below(random, ARRAY_COUNT(MIXED))];
    if (crash == SIM_PROCESS_KILL)
        odds.block_tears = 0;
    return odds;
}

struct sim *sim_clone(const struct sim *sim, enum sim_crash crash, uint64_t seed)
{
    struct sim *clone = sim_create(sim->dev.blocks, seed);
    struct sim_media *media = &clone->media;
    clone->capacity = sim->capacity;
    sim_media_copy_durable(media, &sim->media);

    const struct sim_odds odds = crash_odds(crash, &clone->random);
    for (size_t i = 0; i < sim->media.cache_count; i++) {
        const struct sim_cached_write *write = &sim->media.cache[i];
        if (crash == SIM_PROCESS_KILL)
            sim_media_write(media, write->block, &write->page, 1);
        else
            sim_media_write_partly(media, write->block, &write->page, 1, odds, &clone->random);
    }
    for (const struct flight *flight = sim->flights; flight; flight = flight->next)
        sim_media_write_partly(media, flight->request->block, flight->pages, flight->page_count,
                               odds, &clone->random);
    if (crash != SIM_PROCESS_KILL)
        sim_media_flush(media, media->next_serial);
    for (size_t i = 0; i < sim->media.bad_count; i++)
        sim_media_set_health(media, sim->media.bad[i].block, sim->media.bad[i].health);
    return clone;
}

void sim_set_hook(struct sim *sim, void (*hook)(struct sim *sim, void *context), void *context)
{
    sim->hook = hook;
    sim->hook_context = context;
}

void sim_fail_calls(struct sim *sim, uint64_t nth, uint64_t count, int error)
{
    sim->fail_from_call = sim->counters.calls + nth;
    sim->fail_count = count;
    sim->fail_error = error;
}

void sim_set_health(struct sim *sim, uint64_t block, enum sim_health health)
{
    check_range(sim, block, 1);
    sim_media_set_health(&sim->media, block, health);
}

void sim_set_lying(struct sim *sim, bool lying)
{
    sim->lying = lying;
}

void sim_set_capacity(struct sim *sim, uint64_t blocks)
{
    sim->capacity = min_u64(blocks, SIM_BLOCKS_MAX);
}

void sim_peek(const struct sim *sim, uint64_t block, uint8_t data[BLOCK_BYTES])
{
    check_range(sim, block, 1);
    memcpy(data, sim_page_data(sim_image_get(sim->media.current, block)), BLOCK_BYTES);
}

void sim_poke(struct sim *sim, uint64_t block, const uint8_t data[BLOCK_BYTES])
{
    check_range(sim, block, 1);
    struct sim_page *page = sim_page_create(data);
    sim_media_write_durably(&sim->media, block, &page, 1);
    sim_page_release(page);
}

struct sim_counters sim_counters(const struct sim *sim)
{
    struct sim_counters counters = sim->counters;
    counters.unflushed = sim->media.cache_count;
    return counters;
}
