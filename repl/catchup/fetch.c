/* Becoming complete: asking the others for the gaps, and for the entries that are made meanwhile.
 */
#include "repl/member.h"

#define RETRY_NS (20 * NS_PER_MS)

static bool backoffs(const struct repl *repl, const char *address)
{
    for (uint32_t i = 0; i < REPL_MEMBERS_MAX; i++) {
        const struct backoff *backoff = &repl->fetcher.backoffs[i];
        if (repl->volume->now_ns < backoff->until_ns && strcmp(backoff->address, address) == 0)
            return true;
    }
    return false;
}

/* The members take turns, so that no one of them bears it all. */
static void choose_source(struct repl *repl)
{
    struct fetcher *fetcher = &repl->fetcher;
    struct raft_configuration members;
    (void)config_open(&repl->applied.last.config, &members);
    const char *others[REPL_MEMBERS_MAX + 1];
    uint32_t count = 0;
    bool has_peer = !repl->hard_state.peer[0];
    for (uint32_t i = 0; i < members.n && i < REPL_MEMBERS_MAX; i++) {
        has_peer |= strcmp(members.servers[i].address, repl->hard_state.peer) == 0;
        if (strcmp(members.servers[i].address, repl->hard_state.address) != 0)
            others[count++] = members.servers[i].address;
    }
    if (!has_peer)
        others[count++] = repl->hard_state.peer;

    /* One that has failed to answer is passed over for a while, if there is another. */
    const char *chosen = "";
    for (uint32_t i = 0; count > 0 && i <= count && (i == 0 || backoffs(repl, chosen)); i++)
        chosen = others[fetcher->turn++ % count];
    strncpy(fetcher->source, chosen, sizeof(fetcher->source) - 1);
    raft_configuration_close(&members);
}

static void ask(struct repl *repl)
{
    struct fetcher *fetcher = &repl->fetcher;
    const struct applied_state *applied = &repl->applied;
    const struct gap *wanted =
        fetcher->has_demand ? applied_gap_in(applied, key_range_of(fetcher->demand)) : NULL;
    const bool below_floor = applied->last.index < repl->hard_state.floor;
    struct fetch_request request = {
        .serial = fetcher->serial,
        .index = applied->last.index,
        .committed_index = below_floor ? repl->hard_state.floor : applied->last.index,
        .committed_term = below_floor ? repl->hard_state.floor_term : applied->last.term,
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

void fetch_give_up(struct repl *repl)
{
    struct fetcher *fetcher = &repl->fetcher;
    struct backoff *backoff = &fetcher->backoffs[fetcher->backoff_count++ % REPL_MEMBERS_MAX];
    memcpy(backoff->address, fetcher->source, sizeof(backoff->address));
    backoff->until_ns = repl->volume->now_ns + 2 * MEMBER_TIMEOUT_NS;
    buffer_free(&fetcher->answer);
    fetcher->waiting = false;
    fetcher->next_ns = repl->volume->now_ns + RETRY_NS;
}

void fetch_lost(struct repl *repl, const char *address)
{
    if (repl->fetcher.waiting && strcmp(address, repl->fetcher.source) == 0)
        fetch_give_up(repl);
}

void fetch_receive(struct repl *repl, const struct envelope *envelope, struct decoder *in)
{
    struct fetcher *fetcher = &repl->fetcher;
    repl->traffic.fetched_bytes += decoder_left(in);
    if (decode_varint(in) != fetcher->serial || fetcher->answer.size > 0 ||
        member_is_complete(repl) || envelope->cluster == 0)
        return;
    const uint64_t term = decode_varint(in);
    if (decoder_left(in) == 0 || *in->at == FETCH_REFUSED ||
        buffer_append(&fetcher->answer, in->at, decoder_left(in)) < 0) {
        fetch_lost(repl, envelope->address);
        return;
    }
    fetcher->waiting = false;
    /* A primary of an earlier term than the source's may lack what the answer has. */
    if (term > repl->hard_state.term || repl->hard_state.cluster == 0) {
        repl->hard_state.cluster = envelope->cluster;
        repl->hard_state.term = term;
        repl->hard_state.vote = 0;
        repl->hard_state_changed = true;
        outbox_sync(repl); /* before any of the data is */
    }
}

uint64_t fetch_step(struct repl *repl)
{
    struct fetcher *fetcher = &repl->fetcher;
    const uint64_t now = repl->volume->now_ns;
    install_step(repl);
    if (repl->dead || fetcher->answer.size > 0 || member_is_complete(repl))
        return UINT64_MAX;
    if (fetcher->waiting && now >= fetcher->sent_ns + 2 * MEMBER_FETCH_NS)
        fetch_give_up(repl);
    if (!fetcher->waiting && now >= fetcher->next_ns &&
        (now >= fetcher->pause_ns || fetcher->has_demand))
        ask(repl);
    if (fetcher->waiting)
        return UINT64_MAX;
    return fetcher->has_demand ? fetcher->next_ns : max_u64(fetcher->next_ns, fetcher->pause_ns);
}

void fetch_close(struct repl *repl)
{
    buffer_free(&repl->fetcher.answer);
    rangeset_clear(&repl->fetcher.present);
    rangeset_clear(&repl->fetcher.missed);
}
