#include "repl/consensus/role.h"

#include "repl/consensus/clock.h"
#include "repl/log/config.h"
#include "repl/member.h"

#include <stdlib.h>

struct role {
    bool in_raft;
    struct raft raft;         /* open while `in_raft` */
    uint64_t leader_known_ns; /* when it last knew of a primary */
};

struct role *role_new(uint64_t now_ns)
{
    struct role *role = calloc(1, sizeof(*role));
    if (role)
        role->leader_known_ns = now_ns;
    return role;
}

struct raft *role_enter_raft(struct repl *repl)
{
    struct role *role = repl->role;
    assert(!role->in_raft);
    memset(&role->raft, 0, sizeof(role->raft));
    role->in_raft =
        raft_init(&role->raft, NULL, NULL, repl->hard_state->id, repl->hard_state->address) == 0;
    return role->in_raft ? &role->raft : NULL;
}

void role_leave_raft(struct repl *repl)
{
    if (repl->role->in_raft)
        raft_close(&repl->role->raft, NULL);
    repl->role->in_raft = false;
}

void role_step(struct repl *repl)
{
    if (role_leader(repl))
        repl->role->leader_known_ns = repl->volume->now_ns;
}

bool role_in_raft(const struct repl *repl)
{
    return repl->role->in_raft;
}

static bool is_in_state(const struct repl *repl, enum raft_state state)
{
    return repl->role->in_raft && repl->role->raft.state == state;
}

static const struct raft *open_raft(const struct repl *repl)
{
    assert(repl->role->in_raft);
    return &repl->role->raft;
}

bool role_leads(const struct repl *repl)
{
    return is_in_state(repl, RAFT_LEADER);
}

bool role_is_candidate(const struct repl *repl)
{
    return is_in_state(repl, RAFT_CANDIDATE);
}

bool role_follows(const struct repl *repl)
{
    return is_in_state(repl, RAFT_FOLLOWER) &&
           open_raft(repl)->follower_state.current_leader.id != 0 && clock_has_leader(repl->clock);
}

const struct raft_server *role_leader(const struct repl *repl)
{
    if (role_leads(repl))
        return config_find(role_members(repl), repl->hard_state->id);
    return role_follows(repl)
               ? config_find(role_members(repl), open_raft(repl)->follower_state.current_leader.id)
               : NULL;
}

uint64_t role_leaderless_ns(const struct repl *repl)
{
    return excess_u64(repl->volume->now_ns, repl->role->leader_known_ns);
}

const struct raft_configuration *role_members(const struct repl *repl)
{
    return &open_raft(repl)->configuration;
}

bool role_members_are_committed(const struct repl *repl)
{
    return open_raft(repl)->configuration_uncommitted_index == 0;
}

uint64_t role_match_index(const struct repl *repl, uint64_t id)
{
    raft_index match = 0;
    return raft_match_index(open_raft(repl), id, &match) == 0 ? match : 0;
}

bool role_is_transferring(const struct repl *repl)
{
    return raft_transferee(open_raft(repl)) != 0;
}
