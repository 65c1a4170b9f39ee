#include "repl/membership/formats.h"

#include "repl/catchup/fetch.h"
#include "repl/consensus/role.h"
#include "repl/life.h"
#include "repl/log/config.h"
#include "repl/member.h"
#include "repl/transport/outbox.h"

#include <errno.h>
#include <stdlib.h>

enum {
    BODY_BYTES_MAX = 2 * VARINT_BYTES_MAX + 1
};

#define ASK_NS (20 * NS_PER_MS)

/* What another member last said. */
struct answer {
    uint64_t id;
    uint64_t heard_ns;
    uint64_t config_index;
    uint64_t newest; /* format that its release knows */
    uint32_t format; /* of its store */
};

struct formats {
    uint64_t asked_ns;
    struct answer answers[REPL_MEMBERS_MAX];
};

struct formats *formats_new(void)
{
    return calloc(1, sizeof(struct formats));
}

static size_t encode_body(const struct repl *repl, bool asks, uint8_t body[BODY_BYTES_MAX])
{
    struct encoder out = encoder_make(body, BODY_BYTES_MAX);
    encode_varint(&out, SUPER_FORMAT_NEWEST);
    encode_varint(&out, repl->log->applied.last.config.index);
    encode_u8(&out, asks);
    return (size_t)(out.at - body);
}

bool formats_admit(struct repl *repl, const struct envelope *envelope)
{
    if (envelope->format <= member_format(repl))
        return true;
    (void)ckpt_upgrade(repl->ckpt);
    if (envelope->type == MESSAGE_FETCHED)
        fetch_ask_again(repl);
    return false;
}

/* The member's own place, or else that of the oldest answer. */
static struct answer *place_for(struct formats *formats, uint64_t id)
{
    struct answer *oldest = formats->answers;
    for (size_t i = 0; i < ARRAY_COUNT(formats->answers); i++) {
        if (formats->answers[i].id == id)
            return &formats->answers[i];
        if (formats->answers[i].heard_ns < oldest->heard_ns)
            oldest = &formats->answers[i];
    }
    return oldest;
}

void formats_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in)
{
    struct answer answer = {envelope->from, repl->volume->now_ns, .format = envelope->format};
    answer.newest = decode_varint(in);
    answer.config_index = decode_varint(in);
    const bool asks = decode_u8(in);
    if (!decoder_done(in))
        return;
    *place_for(repl->formats, answer.id) = answer;
    member_wake(repl);
    uint8_t body[BODY_BYTES_MAX];
    if (asks)
        outbox_send_bytes(repl, envelope->address, envelope->from, MESSAGE_FORMAT, body,
                          encode_body(repl, false, body));
}

/* The first member that has not said, since then, that it can be upgraded and that it knows of the
 * same members. Once this one has been upgraded: that it has been too. */
static const struct raft_server *first_awaited(struct repl *repl, uint64_t since_ns)
{
    const struct raft_configuration *members = role_members(repl);
    for (uint32_t i = 0; i < members->n; i++) {
        const struct raft_server *server = &members->servers[i];
        const struct answer *answer = place_for(repl->formats, server->id);
        const bool agrees = answer->id == server->id && answer->heard_ns >= since_ns &&
                            answer->newest >= SUPER_FORMAT_NEWEST &&
                            answer->config_index == repl->log->applied.last.config.index &&
                            answer->format >= member_format(repl);
        if (server->id != repl->hard_state->id && !agrees)
            return server;
    }
    return NULL;
}

static int ask(struct repl *repl)
{
    if (repl->volume->now_ns >= repl->formats->asked_ns + ASK_NS) {
        uint8_t body[BODY_BYTES_MAX];
        repl->formats->asked_ns = repl->volume->now_ns;
        outbox_send_all(repl, MESSAGE_FORMAT, body, encode_body(repl, true, body));
    }
    return member_wait_until(repl, repl->formats->asked_ns + ASK_NS);
}

int repl_upgrade(struct repl *repl, uint64_t *deadline_ns, char address[NET_ADDRESS_BYTES])
{
    const bool is_upgraded = member_format(repl) == SUPER_FORMAT_NEWEST;
    if (is_upgraded && (*deadline_ns == 0 || !role_in_raft(repl)))
        return 0;
    if (repl->ckpt->upgrade != UPGRADE_IDLE)
        return ckpt_upgrade(repl->ckpt);
    if (!role_in_raft(repl))
        return member_is_dead(repl) ? -EIO : -EBUSY;
    if (*deadline_ns == 0)
        *deadline_ns = repl->volume->now_ns + member_timeout_ns(repl);
    const struct raft_server *awaited = first_awaited(repl, *deadline_ns - member_timeout_ns(repl));
    if (!awaited)
        return ckpt_upgrade(repl->ckpt);
    if (repl->volume->now_ns < *deadline_ns)
        return ask(repl);
    strncpy(address, awaited->address, NET_ADDRESS_BYTES - 1);
    return is_upgraded ? 0 : -ETIMEDOUT; /* one that has fallen silent follows when it next hears */
}
