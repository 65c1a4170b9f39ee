/* Becoming whole: asking the others for the gaps, and for the entries that are made meanwhile. */
#include "repl/member.h"

#define RETRY_NS (20 * NS_PER_MS)

static bool shuns(const struct repl *repl, const char *address)
{
    for (uint32_t i = 0; i < REPL_MEMBERS_MAX; i++) {
        const struct shun *shun = &repl->fetcher.shuns[i];
        if (repl->volume->now_ns < shun->until_ns && strcmp(shun->address, address) == 0)
            return true;
    }
    return false;
}

/* The members take turns, so that no one of them bears it all. */
static void choose_source(struct repl *repl)
{
    struct fetcher *fetcher = &repl->fetcher;
    struct raft_configuration members;
    (void)roster_open(&repl->standing.mark.roster, &members);
    const char *others[REPL_MEMBERS_MAX + 1];
    uint32_t count = 0;
    bool has_peer = !repl->ballot.peer[0];
    for (uint32_t i = 0; i < members.n && i < REPL_MEMBERS_MAX; i++) {
        has_peer |= strcmp(members.servers[i].address, repl->ballot.peer) == 0;
        if (strcmp(members.servers[i].address, repl->ballot.address) != 0)
            others[count++] = members.servers[i].address;
    }
    if (!has_peer)
        others[count++] = repl->ballot.peer;

    /* One that has failed to answer is passed over for a while, if there is another. */
    const char *chosen = "";
    for (uint32_t i = 0; count > 0 && i <= count && (i == 0 || shuns(repl, chosen)); i++)
        chosen = others[fetcher->turn++ % count];
    strncpy(fetcher->source, chosen, sizeof(fetcher->source) - 1);
    raft_configuration_close(&members);
}

static void ask(struct repl *repl)
{
    struct fetcher *fetcher = &repl->fetcher;
    const struct standing *standing = &repl->standing;
    const struct gap *wanted =
        fetcher->has_demand ? standing_gap_in(standing, key_range_of(fetcher->demand)) : NULL;
    const bool below_floor = standing->mark.index < repl->ballot.floor;
    struct fetch_request request = {
        .serial = fetcher->serial,
        .index = standing->mark.index,
        .settled_index = below_floor ? repl->ballot.floor : standing->mark.index,
        .settled_term = below_floor ? repl->ballot.floor_term : standing->mark.term,
        .wants_part = standing->gap_count > 0,
        .urgent = wanted != NULL};
    if (request.wants_part) {
        request.gap = wanted ? *wanted : standing->gaps[0];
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
    struct shun *shun = &fetcher->shuns[fetcher->shun_count++ % REPL_MEMBERS_MAX];
    memcpy(shun->address, fetcher->source, sizeof(shun->address));
    shun->until_ns = repl->volume->now_ns + 2 * MEMBER_PATIENCE_NS;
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
    if (decode_varint(in) != fetcher->serial || fetcher->answer.size > 0 || member_is_whole(repl) ||
        envelope->cluster == 0)
        return;
    const uint64_t term = decode_varint(in);
    if (decoder_left(in) == 0 || *in->at == FETCH_REFUSED ||
        buffer_append(&fetcher->answer, in->at, decoder_left(in)) < 0) {
        fetch_lost(repl, envelope->address);
        return;
    }
    fetcher->waiting = false;
    /* A primary of an earlier term than the source's may lack what the answer has. */
    if (term > repl->ballot.term || repl->ballot.cluster == 0) {
        repl->ballot.cluster = envelope->cluster;
        repl->ballot.term = term;
        repl->ballot.vote = 0;
        repl->ballot_changed = true;
        outbox_sync(repl); /* before any of the data is */
    }
}

uint64_t fetch_step(struct repl *repl)
{
    struct fetcher *fetcher = &repl->fetcher;
    const uint64_t now = repl->volume->now_ns;
    intake_step(repl);
    if (repl->dead || fetcher->answer.size > 0 || member_is_whole(repl))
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
