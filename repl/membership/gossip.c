#include "repl/membership/gossip.h"

#include "repl/consensus/role.h"
#include "repl/log/config.h"
#include "repl/log/numbers.h"
#include "repl/member.h"
#include "repl/transport/outbox.h"

#include <stdlib.h>

enum {
    HOT_SEGMENTS_MAX = 256,
    BODY_BYTES_MAX = 256 + HOT_SEGMENTS_MAX * KEY_BYTES_MAX
};

#define GOSSIP_NS (250 * NS_PER_MS)

struct lag {
    uint64_t id;
    uint64_t entries;
};

struct gossip {
    uint64_t due_ns;
    uint64_t tick; /* the store's, from which on uses have not been told */
    struct lag lags[REPL_MEMBERS_MAX];
};

struct gossip *gossip_new(void)
{
    return calloc(1, sizeof(struct gossip));
}

static void encode_lags(struct repl *repl, struct encoder *out)
{
    const struct raft_configuration *members = role_members(repl);
    const uint32_t count = (uint32_t)min_u64(members->n, REPL_MEMBERS_MAX);
    encode_varint(out, count);
    for (uint32_t i = 0; i < count; i++) {
        encode_u64(out, members->servers[i].id);
        encode_varint(out, gossip_lag_of(repl, members->servers[i].id));
    }
}

/* Only those used since the last time, and no more than a small share of memory. */
static void encode_hot(struct repl *repl, struct encoder *out)
{
    const struct store *store = repl->ckpt->store;
    uint64_t left = min_u64(HOT_SEGMENTS_MAX, repl->ckpt->memory_limit / 4 / SEGMENT_WEIGHT_MAX);
    const struct segment *segment;
    TAILQ_FOREACH_REVERSE(segment, &store->by_use, segment_list, by_use) {
        if (segment->used_tick < repl->gossip->tick || left-- == 0)
            break;
        if (segment->heat > 0)
            encode_key(out, segment->first);
    }
    repl->gossip->tick = store->tick + 1;
}

void gossip_send(struct repl *repl)
{
    if (repl->volume->now_ns < repl->gossip->due_ns)
        return;
    repl->gossip->due_ns = repl->volume->now_ns + GOSSIP_NS;
    uint8_t body[BODY_BYTES_MAX];
    struct encoder out = encoder_make(body, sizeof(body));
    encode_lags(repl, &out);
    encode_hot(repl, &out);
    outbox_send_all(repl, MESSAGE_GOSSIP, body, (size_t)(out.at - body));
    numbers_send(repl, NULL);
}

void gossip_receive(struct repl *repl, struct decoder *in)
{
    memset(repl->gossip->lags, 0, sizeof(repl->gossip->lags));
    const uint32_t count = decode_bounded(in, REPL_MEMBERS_MAX);
    for (uint32_t i = 0; i < count; i++) {
        repl->gossip->lags[i].id = decode_u64(in);
        repl->gossip->lags[i].entries = decode_varint(in);
    }
    for (uint32_t i = 0; i < HOT_SEGMENTS_MAX && decoder_left(in) > 0 && member_is_complete(repl);
         i++)
        ckpt_warm(repl->ckpt, decode_key(in));
}

uint64_t gossip_lag_of(const struct repl *repl, uint64_t id)
{
    if (role_leads(repl) && id == repl->hard_state->id)
        return 0;
    const uint64_t match = role_leads(repl) ? role_match_index(repl, id) : 0;
    if (match > 0)
        return excess_u64(repl->log->applied.last.index, match);
    for (uint32_t i = 0; !role_leads(repl) && i < REPL_MEMBERS_MAX; i++) {
        if (repl->gossip->lags[i].id == id)
            return repl->gossip->lags[i].entries;
    }
    return UINT64_MAX;
}
