#include "repl/catchup/repair.h"

#include "repl/catchup/fetch.h"
#include "repl/catchup/install.h"
#include "repl/consensus/role.h"
#include "repl/life.h"
#include "repl/log/config.h"
#include "repl/log/rollback.h"
#include "repl/member.h"
#include "repl/membership/membership.h"

#include <errno.h>
#include <stdlib.h>

enum repair_phase {
    REPAIR_IDLE,
    REPAIR_WANTED,
    REPAIR_FETCHING
};

struct repair {
    struct store_supplier supplier;
    struct attempt attempt;
    enum repair_phase phase;
    struct key_range range;
    /* When a wanted repair is given up; afterwards, when the same range may be tried again. */
    uint64_t until_ns;
    uint64_t repaired_segments;
};

struct repair *repair_new(void)
{
    return calloc(1, sizeof(struct repair));
}

bool repair_is_wanted(const struct repl *repl)
{
    return repl->repair->phase == REPAIR_WANTED;
}

static int wait_for_fetch(const struct repl *repl)
{
    const uint64_t until_ns = install_progress_ns(repl) + 2 * member_timeout_ns(repl);
    return repl->volume->now_ns >= until_ns || member_is_dead(repl) || member_is_winding_down(repl)
               ? -EIO
               : member_wait_until(repl, until_ns);
}

static int check_present(void *context, struct key_range range)
{
    struct repl *repl = context;
    struct key missing;
    if (!install_first_missing(repl, range, &missing))
        return 0;
    fetch_demand(repl, missing);
    if (key_equal(range.first, repl->host.root_key) && key_equal(range.last, range.first)) {
        const uint64_t until_ns =
            install_progress_ns(repl) + repl->settings->fetch_timeout_ms * NS_PER_MS;
        if (repl->volume->now_ns >= until_ns)
            return 0;
        (void)wait_until(&repl->volume->waits, until_ns);
    }
    return wait_for_fetch(repl);
}

static int meet_damage(void *context, struct key_range segment)
{
    struct repl *repl = context;
    struct repair *repair = repl->repair;
    const uint64_t now = repl->volume->now_ns;
    if (!member_is_complete(repl))
        return wait_for_fetch(repl);
    if (!member_is_dead(repl) && (repair_is_wanted(repl) || !role_in_raft(repl)))
        return member_wait(repl);
    const bool just_tried = now < repair->until_ns && key_range_overlaps(repair->range, segment);
    if (member_is_dead(repl) || member_is_winding_down(repl) || just_tried ||
        (role_leads(repl) && config_voters(role_members(repl)) < 2))
        return -EIO;
    repair->phase = REPAIR_WANTED;
    repair->range = segment;
    repair->until_ns = now + member_timeout_ns(repl);
    volume_report(repl->volume, "fetching a damaged segment from another member");
    return member_wait(repl);
}

void repair_attach(struct repl *repl)
{
    repl->repair->supplier = (struct store_supplier){check_present, meet_damage, repl};
    store_set_supplier(repl->ckpt->store, &repl->repair->supplier);
}

static void open_gap(struct repl *repl)
{
    struct repair *repair = repl->repair;
    assert(repl->log->committed.index == repl->log->applied.last.index);
    if (role_in_raft(repl))
        rollback_truncate(repl, repl->log->committed.index + 1);
    if (!attempt_begin(repl, &repair->attempt))
        return;
    struct applied_state applied = repl->log->applied;
    applied.gaps[0] = (struct gap){repair->range, 0};
    applied.gap_count = 1;
    const int rc = install_commit(repl, &applied, (struct repl_commit){.next_id = 0});
    if (rc == 0)
        repair->phase = REPAIR_FETCHING;
    else
        attempt_park_after(repl, &repair->attempt, rc);
}

static void end(struct repl *repl)
{
    struct repair *repair = repl->repair;
    repair->phase = REPAIR_IDLE;
    repair->until_ns = repl->volume->now_ns + member_timeout_ns(repl);
    attempt_cancel(repl, &repair->attempt);
    member_wake(repl);
}

void repair_step(struct repl *repl)
{
    const struct repair *repair = repl->repair;
    if (repair->phase == REPAIR_FETCHING && member_is_complete(repl)) {
        ckpt_trust(repl->ckpt, repair->range);
        repl->repair->repaired_segments++;
        end(repl);
    }
    if (!repair_is_wanted(repl))
        return;
    if (repl->volume->now_ns >= repair->until_ns || !member_is_complete(repl))
        end(repl);
    else if (role_leads(repl))
        membership_hand_over(repl, MEMBER_ANY);
    else if (!log_first_uncommitted(repl->log))
        open_gap(repl);
}

uint64_t repair_segment_count(const struct repl *repl)
{
    return repl->repair->repaired_segments;
}
