/* Very large commits. One keeps every member, and every connection, busy for longer than an
 * election takes, so the primary has them all slow their clocks until it has been committed, and
 * for a while after. A primary that dies meanwhile is replaced some seconds after its connections
 * close, or else at the bound. */
#include "repl/member.h"

enum {
    SPELLS_MAX = 8 /* times as long as a commit should take */
};

#define BUSY_BYTES_MIN (8 * MIB)
#define BUSY_BYTES_PER_MS (16 * KIB)

uint64_t busy_ms_for(uint64_t bytes)
{
    return bytes / BUSY_BYTES_PER_MS;
}

static void announce(struct repl *repl, uint64_t ms)
{
    uint8_t body[VARINT_BYTES_MAX];
    struct encoder out = encoder_make(body, sizeof(body));
    encode_varint(&out, ms);
    outbox_send_all(repl, MESSAGE_BUSY, body, varint_bytes(ms));
    repl->net->flush(repl->net);
    clock_slow(repl, ms);
}

void repl_expect(struct repl *repl, uint64_t bytes)
{
    if (bytes < BUSY_BYTES_MIN)
        return;
    const uint64_t ms = MEMBER_ELECTION_MS + busy_ms_for(bytes);
    repl->busy = (struct busy){repl->applied.last.index + 1, ms,
                               repl->volume->now_ns + SPELLS_MAX * ms * NS_PER_MS};
    announce(repl, SPELLS_MAX * ms); /* the next notice may be queued behind the commit itself */
}

void busy_repeat(struct repl *repl)
{
    struct busy *busy = &repl->busy;
    if (repl->volume->now_ns >= busy->until_ns)
        return;
    const bool is_over = repl->committed.index >= min_u64(busy->index, repl->applied.last.index);
    announce(repl, is_over ? 2 * busy->ms : SPELLS_MAX * busy->ms);
    if (is_over) /* it has been committed, or was never made */
        busy->until_ns = 0;
}

void busy_receive(struct repl *repl, struct decoder *in)
{
    clock_slow(repl, decode_varint(in));
}
