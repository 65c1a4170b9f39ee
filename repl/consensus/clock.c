/* Raft's clock. Its safety does not depend on time, so the clock is bent to avoid needless
 * elections and to hurry needed ones:
 *
 * - Time in which this member did not run is not counted: it could not have heard anyone.
 * - It runs slow while the cluster is busy with a very large commit.
 * - It runs fast from when the primary's connection closes until there is a primary again.
 */
#include "repl/member.h"

enum {
    SLOW_MS_MAX = 600000,
    FAST_FACTOR = 20
};

#define TICK_NS (MEMBER_HEARTBEAT_MS * NS_PER_MS)
#define HURRY_NS (2 * NS_PER_S)
#define STALL_NS (2 * TICK_NS)

static bool is_fast(const struct repl *repl)
{
    return repl->clock.read_ns < repl->clock.fast_until_ns;
}

static bool is_slow(const struct repl *repl)
{
    return repl->clock.read_ns < repl->clock.slow_until_ns;
}

uint64_t clock_now(struct repl *repl)
{
    struct raft_clock *clock = &repl->clock;
    const uint64_t passed = min_u64(excess_u64(repl->volume->now_ns, clock->read_ns), STALL_NS);
    if (is_fast(repl))
        clock->ns += passed * FAST_FACTOR;
    else
        clock->ns += is_slow(repl) ? passed / clock->slow_factor : passed;
    clock->read_ns = repl->volume->now_ns;
    return clock->ns / NS_PER_MS;
}

void clock_slow(struct repl *repl, uint64_t ms)
{
    clock_now(repl);
    ms = min_u64(ms, SLOW_MS_MAX);
    repl->clock.slow_factor = 1 + ms / MEMBER_ELECTION_MS;
    repl->clock.slow_until_ns = repl->volume->now_ns + ms * NS_PER_MS;
}

/* A connection also closes because a member was too busy to read it. A primary that is alive will
 * then say again that it is busy. */
void clock_hurry(struct repl *repl)
{
    struct raft_clock *clock = &repl->clock;
    clock_now(repl);
    if (is_slow(repl))
        clock->slow_until_ns = min_u64(clock->slow_until_ns, clock->read_ns + MEMBER_TIMEOUT_NS);
    else
        clock->fast_until_ns = clock->read_ns + HURRY_NS;
}

uint64_t clock_deadline(const struct repl *repl, uint64_t ms)
{
    uint64_t left = excess_u64(ms * NS_PER_MS, repl->clock.ns);
    if (is_fast(repl))
        left = div_round_up(left, FAST_FACTOR);
    else if (is_slow(repl))
        left *= repl->clock.slow_factor;
    return repl->clock.read_ns + min_u64(max_u64(left, NS_PER_MS / 10), TICK_NS);
}
