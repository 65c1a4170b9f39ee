/* Holding back reads of what the store lacks, and making a gap of what is damaged.
 *
 * A damaged segment is fetched like any other gap. So a primary first hands its role over, and a
 * replica waits for what it has applied to be committed, before it leaves Raft for the moment.
 */
#include "repl/member.h"

#include <errno.h>

static int wait_for_fetch(const struct repl *repl)
{
    const bool hopeless = repl->volume->now_ns > repl->fetcher.progress_ns + 2 * MEMBER_TIMEOUT_NS;
    return hopeless || repl->dead || repl->winding_down
               ? -EIO
               : wait_for(&repl->volume->waits, WAIT_CLUSTER, 0);
}

static bool may_read_stale_root(const struct repl *repl, struct key_range range)
{
    return key_equal(range.first, repl->host.root_key) && key_equal(range.last, range.first) &&
           repl->volume->now_ns > repl->fetcher.progress_ns + MEMBER_FETCH_NS;
}

static int check(void *context, struct key_range range)
{
    struct repl *repl = context;
    struct fetcher *fetcher = &repl->fetcher;
    for (uint32_t i = 0; i < repl->applied.gap_count; i++) {
        struct key_range part = repl->applied.gaps[i].range;
        struct key missing;
        if (!key_range_overlaps(part, range))
            continue;
        if (key_less(part.first, range.first))
            part.first = range.first;
        if (key_less(range.last, part.last))
            part.last = range.last;
        if (!rangeset_first_gap(&fetcher->present, part, &missing))
            continue;
        if (!fetcher->has_demand)
            fetcher->demand = missing;
        fetcher->has_demand = true;
        return may_read_stale_root(repl, range) ? 0 : wait_for_fetch(repl);
    }
    return 0;
}

static int meet_damage(void *context, struct key_range segment)
{
    struct repl *repl = context;
    struct repair *repair = &repl->repair;
    const uint64_t now = repl->volume->now_ns;
    if (!member_is_complete(repl))
        return wait_for_fetch(repl);
    if (repair->wanted || (!repl->in_raft && !repl->dead))
        return wait_for(&repl->volume->waits, WAIT_CLUSTER, 0);
    const bool just_tried = now < repair->until_ns && key_range_overlaps(repair->range, segment);
    if (repl->dead || repl->winding_down || just_tried ||
        (member_leads(repl) && config_voters(&repl->raft.configuration) < 2))
        return -EIO;
    *repair = (struct repair){true, segment, now + MEMBER_TIMEOUT_NS, false};
    volume_report(repl->volume, "fetching a damaged segment from another member");
    return wait_for(&repl->volume->waits, WAIT_CLUSTER, 0);
}

void repair_attach(struct repl *repl)
{
    repl->remote = (struct store_remote){check, meet_damage, repl};
    repl->ckpt->store->remote = &repl->remote;
}

static void open_gap(struct repl *repl)
{
    struct repair *repair = &repl->repair;
    rollback_truncate(repl, repl->committed.index + 1);
    outbox_sync(repl); /* what it said while complete leaves while that is still so */
    if (!member_may_commit(repl))
        return;
    struct applied_state applied = repl->applied;
    applied.gaps[0] = (struct gap){repair->range, 0};
    applied.gap_count = 1;
    if (install_commit(repl, &applied, (struct repl_commit){.next_id = 0}) < 0)
        return;
    repair->wanted = false;
    repair->fetching = true;
}

void repair_step(struct repl *repl)
{
    struct repair *repair = &repl->repair;
    const uint64_t now = repl->volume->now_ns;
    if (repair->fetching && member_is_complete(repl)) {
        ckpt_trust(repl->ckpt, repair->range);
        repl->traffic.repairs++;
        repair->fetching = false;
        repair->until_ns = now + MEMBER_TIMEOUT_NS;
    }
    if (!repair->wanted)
        return;
    if (now >= repair->until_ns || !member_is_complete(repl)) {
        repair->wanted = false;
        repair->until_ns = now + MEMBER_TIMEOUT_NS;
        waits_wake_all(&repl->volume->waits);
    } else if (member_leads(repl)) {
        membership_hand_over(repl, MEMBER_ANY);
    } else if (repl->committed.index == repl->applied.last.index) {
        open_gap(repl);
    }
}
