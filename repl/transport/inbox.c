#include "repl/transport/inbox.h"

#include "repl/catchup/fetch.h"
#include "repl/catchup/serve.h"
#include "repl/consensus/busy.h"
#include "repl/consensus/clock.h"
#include "repl/consensus/consensus.h"
#include "repl/consensus/role.h"
#include "repl/consensus/wire.h"
#include "repl/life.h"
#include "repl/log/numbers.h"
#include "repl/member.h"
#include "repl/membership/formats.h"
#include "repl/membership/gossip.h"
#include "repl/membership/membership.h"

#include <stdlib.h>

#define MUTE_NS (60 * NS_PER_S)

struct inbox {
    uint64_t muted_until_ns; /* until then it logs no complaint about a foreign message */
    uint64_t received_bytes;
};

struct inbox *inbox_new(void)
{
    return calloc(1, sizeof(struct inbox));
}

uint64_t inbox_received_bytes(const struct repl *repl)
{
    return repl->inbox->received_bytes;
}

/* Only a member that has not yet reached its cluster does not know which that is. */
static bool is_for_us(const struct repl *repl, const struct envelope *envelope)
{
    const bool same_cluster =
        envelope->cluster == repl->hard_state->cluster && envelope->cluster != 0;
    return envelope->from != repl->hard_state->id &&
           (envelope->to == 0 || envelope->to == repl->hard_state->id) &&
           (same_cluster || (envelope->cluster == 0 && envelope->type == MESSAGE_FETCH) ||
            (repl->hard_state->cluster == 0 && envelope->type == MESSAGE_FETCHED));
}

static bool may_complain(struct repl *repl)
{
    if (repl->volume->now_ns < repl->inbox->muted_until_ns)
        return false;
    repl->inbox->muted_until_ns = repl->volume->now_ns + MUTE_NS;
    return true;
}

/* A sender of another release or another cluster has the right key, so nothing else tells of it. */
static bool open_envelope(struct repl *repl, struct decoder *in, struct envelope *envelope)
{
    if (!envelope_decode(in, envelope)) {
        if (envelope->format > SUPER_FORMAT_NEWEST && may_complain(repl))
            volume_report(repl->volume,
                          "dropped a message from a member of format %u, and this release knows "
                          "formats up to %d; install a newer lapsefs here",
                          envelope->format, SUPER_FORMAT_NEWEST);
        return false;
    }
    const uint64_t cluster = repl->hard_state->cluster;
    if (cluster != 0 && envelope->cluster != 0 && envelope->cluster != cluster &&
        may_complain(repl))
        volume_report(repl->volume,
                      "dropped a message from %s, which is in another cluster with the same key; "
                      "'lapsefs cluster init' is for the first member only, and the others 'join'",
                      envelope->address);
    return is_for_us(repl, envelope) && formats_admit(repl, envelope);
}

void repl_receive(struct repl *repl, const uint8_t *bytes, size_t size)
{
    struct decoder in = decoder_make(bytes, size);
    struct envelope envelope;
    if (member_is_dead(repl) || !open_envelope(repl, &in, &envelope))
        return;
    repl->inbox->received_bytes += size;
    switch (envelope.type) {
    case MESSAGE_APPEND:
    case MESSAGE_APPENDED:
    case MESSAGE_VOTE:
    case MESSAGE_VOTED:
    case MESSAGE_BEHIND:
    case MESSAGE_TAKE_OVER:
        consensus_receive(repl, &envelope, &in);
        break;
    case MESSAGE_BUSY:
        busy_receive(repl, &in);
        break;
    case MESSAGE_JOIN:
    case MESSAGE_REFER:
    case MESSAGE_ORDER:
    case MESSAGE_OBEYED:
        membership_receive(repl, &envelope, &in);
        break;
    case MESSAGE_GOSSIP:
        gossip_receive(repl, &in);
        break;
    case MESSAGE_FETCH:
        numbers_send(repl, &envelope); /* it may never see the entries that skipped them */
        serve_receive(repl, &envelope, &in);
        break;
    case MESSAGE_SKIPPED:
        numbers_receive(repl, &in);
        break;
    case MESSAGE_FORMAT:
        formats_receive(repl, &envelope, &in);
        break;
    case MESSAGE_FETCHED:
        fetch_receive(repl, &envelope, &in);
        break;
    }
}

void repl_lost(struct repl *repl, const char *address)
{
    if (member_is_dead(repl))
        return;
    const struct raft_server *leader = role_leader(repl);
    if (leader && !role_leads(repl) && strcmp(leader->address, address) == 0)
        clock_hurry(repl->clock);
    wire_lost(repl, address);
    fetch_lost(repl, address);
}
