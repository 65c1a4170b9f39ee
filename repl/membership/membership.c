#include "repl/membership/membership.h"

#include "repl/consensus/busy.h"
#include "repl/consensus/consensus.h"
#include "repl/consensus/role.h"
#include "repl/consensus/wire.h"
#include "repl/life.h"
#include "repl/log/config.h"
#include "repl/member.h"
#include "repl/membership/gossip.h"
#include "repl/transport/outbox.h"

#include <errno.h>
#include <stdlib.h>

enum {
    CAUGHT_UP_ENTRIES = 1024,
    NO_ROLE = -1
};

#define PERIOD_NS (100 * NS_PER_MS)

/* A request to remove or promote a member, made through this one. */
struct order_state {
    enum repl_order order; /* 0: none is under way */
    uint64_t target;
    uint64_t until_ns;
    bool done;
};

struct hand_over {
    uint64_t to;   /* 0: none is under way */
    uint64_t term; /* it lapses with the primary's term */
    uint64_t until_ns;
};

struct membership {
    struct order_state order;
    struct hand_over hand_over;
    char referred[NET_ADDRESS_BYTES]; /* whom a joiner was last told to ask */
    uint64_t periodic_ns;             /* when requests are next repeated */
};

struct membership *membership_new(void)
{
    return calloc(1, sizeof(struct membership));
}

bool membership_is_handing_over(const struct repl *repl)
{
    const struct hand_over *hand_over = &repl->membership->hand_over;
    return role_leads(repl) && hand_over->to != 0 && hand_over->term == repl->hard_state->term;
}

static void append_config(struct repl *repl, const struct config *config)
{
    struct entry entry = {.kind = ENTRY_CONFIG, .term = repl->hard_state->term};
    consensus_submit(repl);
    if (!role_leads(repl) || buffer_append(&entry.data, config->bytes, config->length) < 0 ||
        log_append(repl->log, &entry) < 0)
        return;
    consensus_submit(repl);
}

/* One change at a time, and none before an entry of this term has been committed: else two
 * primaries' changes could each find a majority. */
static bool may_change(struct repl *repl)
{
    return role_leads(repl) && role_members_are_committed(repl) &&
           !membership_is_handing_over(repl) && !role_is_transferring(repl) &&
           repl->log->committed.term == repl->hard_state->term;
}

/* Adds the member, changes its role or, with NO_ROLE, removes it. */
static void change(struct repl *repl, uint64_t id, const char *address, int role)
{
    if (!may_change(repl))
        return;
    const struct raft_configuration *old = role_members(repl);
    struct raft_configuration next;
    raft_configuration_init(&next);
    int rc = 0;
    for (uint32_t i = 0; rc == 0 && i < old->n; i++) {
        const struct raft_server *server = &old->servers[i];
        if (server->id != id || role != NO_ROLE)
            rc = raft_configuration_add(&next, server->id, server->address,
                                        server->id == id ? role : server->role);
    }
    if (rc == 0 && !config_find(old, id))
        rc = raft_configuration_add(&next, id, address, role);
    struct config config;
    if (rc == 0 && config_make(&next, &config) == 0)
        append_config(repl, &config);
    raft_configuration_close(&next);
}

static const struct raft_server *find_address(const struct raft_configuration *members,
                                              const char *address)
{
    for (uint32_t i = 0; i < members->n; i++) {
        if (strcmp(members->servers[i].address, address) == 0)
            return &members->servers[i];
    }
    return NULL;
}

/* A new member at an old one's address is that machine, wiped. */
static void let_in(struct repl *repl, const struct envelope *envelope)
{
    const struct raft_server *old = find_address(role_members(repl), envelope->address);
    if (!old && !config_find(role_members(repl), envelope->from))
        change(repl, envelope->from, envelope->address, RAFT_STANDBY);
    else if (old && old->id != envelope->from && old->id != repl->hard_state->id)
        change(repl, old->id, NULL, NO_ROLE);
}

/* A joiner's configuration may be so old that the primary is not in it. */
static void refer(struct repl *repl, const struct envelope *envelope)
{
    const struct raft_server *leader = role_leader(repl);
    if (leader)
        outbox_send_bytes(repl, envelope->address, envelope->from, MESSAGE_REFER,
                          (const uint8_t *)leader->address, strlen(leader->address));
}

static void take_referral(struct repl *repl, struct decoder *in)
{
    const size_t length = decoder_left(in);
    if (!repl->hard_state->joining || length == 0 || length >= NET_ADDRESS_BYTES)
        return;
    decode_copy(in, repl->membership->referred, length);
    repl->membership->referred[length] = '\0';
}

void membership_hand_over(struct repl *repl, uint64_t to)
{
    assert(role_leads(repl) && to != 0);
    if (membership_is_handing_over(repl) || role_is_transferring(repl))
        return;
    repl->membership->hand_over =
        (struct hand_over){to, repl->hard_state->term,
                           repl->volume->now_ns + repl->settings->election_timeout_ms * NS_PER_MS};
    wal_want(repl->ckpt->wal);
}

/* Commits have been held back since it was asked for, so that none is in doubt afterwards. */
static void pursue_hand_over(struct repl *repl)
{
    const struct hand_over hand_over = repl->membership->hand_over;
    const bool is_idle = log_is_idle(repl->log);
    if (!is_idle && repl->volume->now_ns < hand_over.until_ns)
        return;
    repl->membership->hand_over.to = 0;
    member_wake(repl);
    if (is_idle)
        consensus_transfer(repl, hand_over.to);
}

/* A configuration counts from when it is made. One whose majority is not running stops all commits,
 * and if the primary crashes meanwhile nobody can be elected to undo it. */
static bool can_spare(struct repl *repl, uint64_t id)
{
    uint32_t voters = 0;
    uint32_t running = 0;
    const struct raft_configuration *members = role_members(repl);
    for (uint32_t i = 0; i < members->n; i++) {
        const struct raft_server *server = &members->servers[i];
        if (server->id == id || server->role != RAFT_VOTER)
            continue;
        voters++;
        running += server->id == repl->hard_state->id || wire_has_recent_ack(repl, server->id);
    }
    return running > voters / 2;
}

/* Returns whether the order has been carried out. */
static bool obey(struct repl *repl, enum repl_order order, uint64_t target)
{
    const bool is_self = target == repl->hard_state->id;
    const struct raft_server *server = config_find(role_members(repl), target);
    if (order == REPL_REMOVE && server && !can_spare(repl, target))
        return false;
    if (order == REPL_PROMOTE && !is_self && server && wire_has_recent_ack(repl, target))
        membership_hand_over(repl, target);
    else if (order == REPL_REMOVE && is_self) /* its successor will be asked next */
        membership_hand_over(repl, MEMBER_ANY);
    else if (order == REPL_REMOVE && server)
        change(repl, target, NULL, NO_ROLE);
    if (order == REPL_PROMOTE)
        return is_self;
    return !server && role_members_are_committed(repl);
}

static void send_order(struct repl *repl, const char *address, enum message_type type,
                       enum repl_order order, uint64_t target)
{
    uint8_t body[1 + sizeof(target)];
    struct encoder out = encoder_make(body, sizeof(body));
    encode_u8(&out, (uint8_t)order);
    encode_u64(&out, target);
    outbox_send_bytes(repl, address, 0, type, body, sizeof(body));
}

void membership_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in)
{
    if (envelope->type == MESSAGE_JOIN) {
        if (role_leads(repl))
            let_in(repl, envelope);
        else
            refer(repl, envelope);
        return;
    }
    if (envelope->type == MESSAGE_REFER) {
        take_referral(repl, in);
        return;
    }
    const enum repl_order order = (enum repl_order)decode_u8(in);
    const uint64_t target = decode_u64(in);
    if (!decoder_done(in) || (order != REPL_REMOVE && order != REPL_PROMOTE))
        return;
    if (envelope->type == MESSAGE_ORDER && role_leads(repl) && obey(repl, order, target))
        send_order(repl, envelope->address, MESSAGE_OBEYED, order, target);
    if (envelope->type == MESSAGE_OBEYED && order == repl->membership->order.order &&
        target == repl->membership->order.target) {
        repl->membership->order.done = true;
        member_wake(repl);
    }
}

static void make_voters(struct repl *repl)
{
    const struct raft_configuration *members = role_members(repl);
    for (uint32_t i = 0; i < members->n; i++) {
        const struct raft_server *server = &members->servers[i];
        const uint64_t match = role_match_index(repl, server->id);
        /* It must hold the configuration that names it, or it could not vote. */
        if (server->role == RAFT_STANDBY && match >= repl->log->committed.config.index &&
            match + CAUGHT_UP_ENTRIES >= repl->log->commit_index) {
            change(repl, server->id, NULL, RAFT_VOTER);
            return;
        }
    }
}

/* Whichever of them is the primary will answer. */
static void ask_everyone(struct repl *repl, enum message_type type)
{
    const struct raft_configuration *members = role_members(repl);
    const char *const extras[] = {repl->hard_state->peer, repl->membership->referred};
    for (uint32_t i = 0; i < members->n + ARRAY_COUNT(extras); i++) {
        const char *address = i < members->n ? members->servers[i].address : extras[i - members->n];
        if (!*address || strcmp(address, repl->hard_state->address) == 0)
            continue;
        if (type == MESSAGE_JOIN)
            outbox_send_bytes(repl, address, 0, type, NULL, 0);
        else
            send_order(repl, address, type, repl->membership->order.order,
                       repl->membership->order.target);
    }
}

/* Once it is in, it never asks again, or it could not be removed. It is made a voter only after the
 * entry that added it has been committed. */
static void end_joining_if_in(struct repl *repl)
{
    const struct raft_server *self = config_find(role_members(repl), repl->hard_state->id);
    if (!self || (self->role != RAFT_VOTER && !role_members_are_committed(repl)))
        return;
    struct hard_state *hard_state = outbox_change_hard_state(repl);
    hard_state->joining = false;
    hard_state->peer[0] = repl->membership->referred[0] = '\0';
}

static void pursue_order(struct repl *repl)
{
    struct order_state *order = &repl->membership->order;
    if (role_leads(repl))
        order->done = obey(repl, order->order, order->target);
    else
        ask_everyone(repl, MESSAGE_ORDER);
    if (order->done)
        member_wake(repl);
}

uint64_t membership_step(struct repl *repl)
{
    const uint64_t now = repl->volume->now_ns;
    if (membership_is_handing_over(repl))
        pursue_hand_over(repl);
    if (role_in_raft(repl) && repl->hard_state->joining)
        end_joining_if_in(repl);
    if (now < repl->membership->periodic_ns)
        return repl->membership->periodic_ns;
    repl->membership->periodic_ns = now + PERIOD_NS;
    if (repl->membership->order.order && now > repl->membership->order.until_ns)
        repl->membership->order.order = 0;
    if (role_in_raft(repl) && repl->membership->order.order && !repl->membership->order.done)
        pursue_order(repl);
    if (role_in_raft(repl) && repl->hard_state->joining)
        ask_everyone(repl, MESSAGE_JOIN);
    if (role_leads(repl))
        make_voters(repl);
    if (role_leads(repl)) {
        gossip_send(repl);
        busy_repeat(repl);
    }
    return repl->membership->periodic_ns;
}

static int check_order(const struct repl *repl, enum repl_order order, const char *address,
                       uint64_t *target)
{
    struct raft_configuration members;
    int rc = config_open(&repl->log->applied.last.config, &members);
    const struct raft_server *server =
        *address ? find_address(&members, address) : config_find(&members, repl->hard_state->id);
    const bool votes = server && server->role == RAFT_VOTER;
    if (rc == 0 && !server)
        rc = -ENOENT;
    else if (order == REPL_PROMOTE ? !votes : votes && config_voters(&members) == 1)
        rc = rc < 0 ? rc : -EINVAL;
    *target = server ? server->id : 0;
    raft_configuration_close(&members);
    return rc;
}

int repl_order(struct repl *repl, enum repl_order order, const char *address, uint64_t *deadline_ns)
{
    struct order_state *state = &repl->membership->order;
    const uint64_t now = repl->volume->now_ns;
    if (*deadline_ns == 0) {
        uint64_t target;
        const int rc = state->order
                           ? member_wait_until(repl, max_u64(state->until_ns, now) + PERIOD_NS)
                           : check_order(repl, order, address, &target);
        if (rc < 0 || member_is_dead(repl))
            return member_is_dead(repl) ? -EIO : rc;
        *deadline_ns = now + member_timeout_ns(repl);
        *state = (struct order_state){.order = order, .target = target, .until_ns = *deadline_ns};
        repl->membership->periodic_ns = now;
    }
    const bool is_mine = state->until_ns == *deadline_ns;
    const bool done = is_mine && state->done;
    if (!done && now < *deadline_ns && !member_is_dead(repl))
        return member_wait_until(repl, *deadline_ns);
    if (is_mine) {
        state->order = 0;
        member_wake(repl);
    }
    return done ? 0 : -ETIMEDOUT;
}
