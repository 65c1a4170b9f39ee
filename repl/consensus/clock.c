#include "repl/consensus/clock.h"

#include <stdlib.h>

enum {
    SLOW_MS_MAX = 600000,
    FAST_FACTOR = 20
};

#define HURRY_NS (2 * NS_PER_S)

struct raft_clock {
    const struct volume *volume;
    const struct settings *settings;
    uint64_t ns;
    uint64_t read_ns; /* the volume's time when it last moved */
    uint64_t slow_until_ns;
    uint64_t slow_factor;
    uint64_t fast_until_ns;
    uint64_t heard_ms; /* when a primary last spoke */
};

struct raft_clock *clock_new(const struct volume *volume, const struct settings *settings)
{
    struct raft_clock *clock = malloc(sizeof(*clock));
    if (clock)
        *clock = (struct raft_clock){volume, settings, .read_ns = volume->now_ns};
    return clock;
}

static uint64_t heartbeat_ns(const struct raft_clock *clock)
{
    return clock->settings->heartbeat_ms * NS_PER_MS;
}

static bool is_fast(const struct raft_clock *clock)
{
    return clock->read_ns < clock->fast_until_ns;
}

static bool is_slow(const struct raft_clock *clock)
{
    return clock->read_ns < clock->slow_until_ns;
}

uint64_t clock_now(struct raft_clock *clock)
{
    const uint64_t passed =
        min_u64(excess_u64(clock->volume->now_ns, clock->read_ns), 2 * heartbeat_ns(clock));
    if (is_fast(clock))
        clock->ns += passed * FAST_FACTOR;
    else
        clock->ns += is_slow(clock) ? passed / clock->slow_factor : passed;
    clock->read_ns = clock->volume->now_ns;
    return clock->ns / NS_PER_MS;
}

void clock_slow(struct raft_clock *clock, uint64_t ms)
{
    clock_now(clock);
    ms = min_u64(ms, SLOW_MS_MAX);
    clock->slow_factor = 1 + ms / clock->settings->election_timeout_ms;
    clock->slow_until_ns = clock->volume->now_ns + ms * NS_PER_MS;
}

/* A connection also closes because a member was too busy to read it. A primary that is alive will
 * then say again that it is busy. */
void clock_hurry(struct raft_clock *clock)
{
    clock_now(clock);
    if (is_slow(clock))
        clock->slow_until_ns = min_u64(
            clock->slow_until_ns, clock->read_ns + clock->settings->cluster_timeout_ms * NS_PER_MS);
    else
        clock->fast_until_ns = clock->read_ns + HURRY_NS;
}

uint64_t clock_deadline(const struct raft_clock *clock, uint64_t ms)
{
    uint64_t left = excess_u64(ms * NS_PER_MS, clock->ns);
    if (is_fast(clock))
        left = div_round_up(left, FAST_FACTOR);
    else if (is_slow(clock))
        left *= clock->slow_factor;
    return clock->read_ns + min_u64(max_u64(left, NS_PER_MS / 10), heartbeat_ns(clock));
}

void clock_steady(struct raft_clock *clock)
{
    clock->fast_until_ns = clock->slow_until_ns = 0;
}

void clock_hear_leader(struct raft_clock *clock)
{
    clock->heard_ms = clock_now(clock);
    clock->fast_until_ns = 0;
}

bool clock_has_leader(const struct raft_clock *clock)
{
    return clock->ns / NS_PER_MS < clock->heard_ms + clock->settings->election_timeout_ms;
}
