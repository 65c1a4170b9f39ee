#include "repl/consensus/busy.h"

#include "repl/consensus/clock.h"
#include "repl/member.h"
#include "repl/transport/outbox.h"

#include <stdlib.h>

enum {
    OVERRUN_MAX = 8 /* times as long as a commit should take */
};

#define BUSY_BYTES_MIN (8 * MIB)
#define BUSY_BYTES_PER_MS (16 * KIB)

/* The primary's last very large commit. */
struct busy {
    uint64_t index;
    uint64_t ms;       /* that it should take */
    uint64_t until_ns; /* when the others are no longer asked to wait for it */
};

struct busy *busy_new(void)
{
    return calloc(1, sizeof(struct busy));
}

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
    outbox_flush(repl);
    clock_slow(repl->clock, ms);
}

void repl_expect(struct repl *repl, uint64_t bytes)
{
    if (bytes < BUSY_BYTES_MIN)
        return;
    const uint64_t ms = repl->settings->election_timeout_ms + busy_ms_for(bytes);
    *repl->busy = (struct busy){repl->log->applied.last.index + 1, ms,
                                repl->volume->now_ns + OVERRUN_MAX * ms * NS_PER_MS};
    announce(repl, OVERRUN_MAX * ms); /* the next notice may be queued behind the commit itself */
}

void busy_repeat(struct repl *repl)
{
    struct busy *busy = repl->busy;
    if (repl->volume->now_ns >= busy->until_ns)
        return;
    const bool is_over =
        repl->log->committed.index >= min_u64(busy->index, repl->log->applied.last.index);
    announce(repl, is_over ? 2 * busy->ms : OVERRUN_MAX * busy->ms);
    if (is_over) /* it has been committed, or was never made */
        busy->until_ns = 0;
}

void busy_receive(struct repl *repl, struct decoder *in)
{
    clock_slow(repl->clock, decode_varint(in));
}
