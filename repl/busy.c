/* Very large commits. One keeps every member, and every connection, busy for longer than an
 * election takes, so the primary has them all slow their clocks until it has settled, and for a
 * while after. A primary that dies meanwhile is still replaced: at once if its connections close,
 * else later. */
#include "repl/member.h"

enum {
    BUSY_MS_MAX = 600000,
    SPELLS_MAX = 16 /* times as long as a commit should take */
};

#define BUSY_BYTES_MIN (8 * MIB)
#define BUSY_BYTES_PER_MS (16 * KIB)

uint64_t busy_ms_for(uint64_t bytes)
{
    return min_u64(bytes / BUSY_BYTES_PER_MS, BUSY_MS_MAX);
}

static void slow_down(struct repl *repl, uint64_t ms)
{
    repl->clock.slow_until_ns =
        max_u64(repl->clock.slow_until_ns, repl->volume->now_ns + ms * NS_PER_MS);
}

static void announce(struct repl *repl)
{
    const uint64_t ms = repl->busy.ms;
    uint8_t body[VARINT_BYTES_MAX];
    struct encoder out = encoder_make(body, sizeof(body));
    encode_varint(&out, ms);
    outbox_send_all(repl, MESSAGE_BUSY, body, varint_bytes(ms));
    repl->net->flush(repl->net);
    slow_down(repl, ms);
}

void repl_expect(struct repl *repl, uint64_t bytes)
{
    if (bytes < BUSY_BYTES_MIN)
        return;
    const uint64_t ms = MEMBER_ELECTION_MS + busy_ms_for(bytes);
    repl->busy = (struct busy){repl->standing.mark.index + 1, ms,
                               repl->volume->now_ns + SPELLS_MAX * ms * NS_PER_MS};
    announce(repl);
}

void busy_repeat(struct repl *repl)
{
    struct busy *busy = &repl->busy;
    if (repl->volume->now_ns >= busy->until_ns)
        return;
    announce(repl);
    /* It has settled, or was never made. */
    if (repl->settled.index >= min_u64(busy->index, repl->standing.mark.index))
        busy->until_ns = 0;
}

void busy_receive(struct repl *repl, struct decoder *in)
{
    slow_down(repl, min_u64(decode_varint(in), BUSY_MS_MAX));
}
