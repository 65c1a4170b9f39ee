#include "repl/catchup/fetch.h"

#include "repl/catchup/install.h"
#include "repl/life.h"
#include "repl/log/config.h"
#include "repl/member.h"
#include "repl/transport/outbox.h"

#include <errno.h>
#include <raft.h>
#include <stdlib.h>

enum {
    BUSY_PAUSE_FACTOR = 14
};

#define PAUSE_NS_MAX (200 * NS_PER_MS)
#define RETRY_NS (20 * NS_PER_MS)

/* A source that has failed to answer. */
struct backoff {
    char address[NET_ADDRESS_BYTES];
    uint64_t until_ns;
};

struct fetcher {
    uint64_t first_serial;
    bool waiting;
    char source[NET_ADDRESS_BYTES];
    uint32_t turn;
    uint64_t sent_ns;
    uint64_t next_ns;  /* when it may ask again */
    uint64_t pause_ns; /* and when it does, unless a reader waits */
    uint32_t halvings; /* of the pause, one for each fast-forward in this fetch */
    bool saw_entries;  /* in the answer to the last request */
    uint32_t backoff_count;
    struct backoff backoffs[REPL_MEMBERS_MAX];
    bool has_demand;
    struct key demand;
    uint64_t received_bytes;
};

struct fetcher *fetch_new(uint64_t seed)
{
    struct fetcher *fetcher = calloc(1, sizeof(*fetcher));
    if (fetcher)
        fetcher->first_serial = seed >> 1;
    return fetcher;
}

uint64_t fetch_serial(const struct repl *repl)
{
    return repl->fetcher->first_serial + repl->log->epoch;
}

void fetch_demand(struct repl *repl, struct key key)
{
    if (!repl->fetcher->has_demand)
        repl->fetcher->demand = key;
    repl->fetcher->has_demand = true;
}

static bool is_backed_off(const struct repl *repl, const char *address)
{
    for (uint32_t i = 0; i < REPL_MEMBERS_MAX; i++) {
        const struct backoff *backoff = &repl->fetcher->backoffs[i];
        if (repl->volume->now_ns < backoff->until_ns && strcmp(backoff->address, address) == 0)
            return true;
    }
    return false;
}

/* The members take turns, so that no one of them bears it all. */
static void choose_source(struct repl *repl)
{
    struct fetcher *fetcher = repl->fetcher;
    struct raft_configuration members;
    (void)config_open(&repl->log->applied.last.config, &members);
    const char *others[REPL_MEMBERS_MAX + 1];
    uint32_t count = 0;
    bool has_peer = !repl->hard_state->peer[0];
    for (uint32_t i = 0; i < members.n && i < REPL_MEMBERS_MAX; i++) {
        has_peer |= strcmp(members.servers[i].address, repl->hard_state->peer) == 0;
        if (strcmp(members.servers[i].address, repl->hard_state->address) != 0)
            others[count++] = members.servers[i].address;
    }
    if (!has_peer)
        others[count++] = repl->hard_state->peer;

    /* One that has failed to answer is passed over for a while, if there is another. */
    const char *chosen = "";
    for (uint32_t i = 0; count > 0 && i <= count && (i == 0 || is_backed_off(repl, chosen)); i++)
        chosen = others[fetcher->turn++ % count];
    strncpy(fetcher->source, chosen, sizeof(fetcher->source) - 1);
    raft_configuration_close(&members);
}

static void ask(struct repl *repl)
{
    struct fetcher *fetcher = repl->fetcher;
    const struct applied_state *applied = &repl->log->applied;
    const struct gap *wanted =
        fetcher->has_demand ? applied_gap_in(applied, key_range_of(fetcher->demand)) : NULL;
    const bool below_floor = applied->last.index < repl->hard_state->floor;
    struct fetch_request request = {
        .serial = fetch_serial(repl),
        .index = applied->last.index,
        .committed_index = below_floor ? repl->hard_state->floor : applied->last.index,
        .committed_term = below_floor ? repl->hard_state->floor_term : applied->last.term,
        .wants_part = applied->gap_count > 0,
        .urgent = wanted != NULL};
    if (request.wants_part) {
        request.gap = wanted ? *wanted : applied->gaps[0];
        request.around = wanted ? fetcher->demand : request.gap.range.first;
    }
    uint8_t body[FETCH_REQUEST_BYTES_MAX];
    struct encoder out = encoder_make(body, sizeof(body));
    fetch_request_encode(&out, &request);
    choose_source(repl);
    if (fetcher->source[0])
        outbox_send_bytes(repl, fetcher->source, 0, MESSAGE_FETCH, body, (size_t)(out.at - body));
    fetcher->waiting = true;
    fetcher->saw_entries = false;
    fetcher->sent_ns = repl->volume->now_ns;
}

/* Drops the answer, if there is one, and passes over its source for a while. */
static void give_up(struct repl *repl)
{
    struct fetcher *fetcher = repl->fetcher;
    struct backoff *backoff = &fetcher->backoffs[fetcher->backoff_count++ % REPL_MEMBERS_MAX];
    memcpy(backoff->address, fetcher->source, sizeof(backoff->address));
    backoff->until_ns = repl->volume->now_ns + 2 * member_timeout_ns(repl);
    install_drop_answer(repl);
    fetch_ask_again(repl);
}

void fetch_ask_again(struct repl *repl)
{
    repl->fetcher->waiting = false;
    repl->fetcher->next_ns = repl->volume->now_ns + RETRY_NS;
}

void fetch_lost(struct repl *repl, const char *address)
{
    if (repl->fetcher->waiting && strcmp(address, repl->fetcher->source) == 0)
        give_up(repl);
}

void fetch_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in)
{
    struct fetcher *fetcher = repl->fetcher;
    repl->fetcher->received_bytes += decoder_left(in);
    if (decode_varint(in) != fetch_serial(repl) || install_has_answer(repl) ||
        member_is_complete(repl) || envelope->cluster == 0)
        return;
    const uint64_t term = decode_varint(in);
    if (decoder_left(in) == 0 || *in->at == FETCH_REFUSED || install_keep_answer(repl, in) < 0) {
        fetch_lost(repl, envelope->address);
        return;
    }
    fetcher->waiting = false;
    /* A primary of an earlier term than the source's may lack what the answer has. */
    if (term > repl->hard_state->term || repl->hard_state->cluster == 0) {
        struct hard_state *hard_state = outbox_change_hard_state(repl);
        hard_state->cluster = envelope->cluster;
        hard_state->term = term;
        hard_state->vote = 0;
    }
}

/* While the cluster is committing, fetching takes only a share of the sources' time. An answer with
 * no room for a part means that this member is behind, so no pause follows it. A fast-forward means
 * that the sources keep less than a pause's worth of entries. It reopens the gaps, so the pauses
 * must shrink, or the fetch would never end. */
static void pace(struct repl *repl, const struct installed *installed)
{
    struct fetcher *fetcher = repl->fetcher;
    const uint64_t now = repl->volume->now_ns;
    fetcher->saw_entries |= installed->has_entries;
    if (repl->log->applied.gap_count == 0) {
        fetcher->pause_ns = 0;
        fetcher->halvings = 0;
    } else if (installed->fast_forwards && fetcher->pause_ns > 0) {
        if ((PAUSE_NS_MAX >> fetcher->halvings) > 0)
            fetcher->halvings++;
    } else if (installed->has_part && fetcher->saw_entries) {
        const uint64_t pause = min_u64((now - fetcher->sent_ns) * BUSY_PAUSE_FACTOR, PAUSE_NS_MAX);
        fetcher->pause_ns = now + (pause >> fetcher->halvings);
    }
}

static void install_answer(struct repl *repl)
{
    int rc = 0;
    while (rc == 0 && install_has_answer(repl)) {
        struct installed installed;
        rc = install_next(repl, &installed);
        if (rc == 0) {
            repl->fetcher->has_demand = false;
            pace(repl, &installed);
        }
    }
    if (rc < 0 && rc != -E_WAIT)
        give_up(repl);
    if (member_is_complete(repl)) /* Raft brings the rest, and this would not fit a later fetch */
        install_drop_answer(repl);
}

uint64_t fetch_step(struct repl *repl)
{
    struct fetcher *fetcher = repl->fetcher;
    const uint64_t now = repl->volume->now_ns;
    install_answer(repl);
    if (member_is_dead(repl) || install_has_answer(repl) || member_is_complete(repl))
        return UINT64_MAX;
    if (fetcher->waiting &&
        now >= fetcher->sent_ns + 2 * NS_PER_MS * repl->settings->fetch_timeout_ms)
        give_up(repl);
    if (!fetcher->waiting && now >= fetcher->next_ns &&
        (now >= fetcher->pause_ns || fetcher->has_demand))
        ask(repl);
    if (fetcher->waiting)
        return UINT64_MAX;
    return fetcher->has_demand ? fetcher->next_ns : max_u64(fetcher->next_ns, fetcher->pause_ns);
}

uint64_t fetch_received_bytes(const struct repl *repl)
{
    return repl->fetcher->received_bytes;
}
