#include "repl/status.h"

#include "repl/log/rollback.h"
#include "repl/membership/gossip.h"
#include "repl/state.h"

struct repl_status repl_status(const struct repl *repl)
{
    const bool stands = repl->in_raft && repl->raft.state == RAFT_CANDIDATE;
    const enum repl_role otherwise = stands ? REPL_CANDIDATE : REPL_REPLICA;
    return (struct repl_status){
        .role = member_leads(repl) ? REPL_PRIMARY : otherwise,
        .complete = member_is_complete(repl),
        .stalled = member_is_stalled(repl),
        .rolling_back = rollback_is_active(repl) && !repl->dead,
        .leaderless = !member_leader(repl),
        .term = repl->hard_state.term,
        .index = repl->log.applied.last.index,
        .committed = repl->log.committed.index,
        .memory = repl->log.entries.memory,
    };
}

uint32_t repl_members(const struct repl *repl, struct repl_member members[REPL_MEMBERS_MAX])
{
    struct raft_configuration config;
    (void)config_open(&repl->log.applied.last.config, &config);
    const struct raft_server *leader = member_leader(repl);
    const uint32_t count = (uint32_t)min_u64(config.n, REPL_MEMBERS_MAX);
    for (uint32_t i = 0; i < count; i++) {
        const struct raft_server *server = &config.servers[i];
        members[i] = (struct repl_member){
            .id = server->id,
            .voter = server->role == RAFT_VOTER,
            .primary = leader && leader->id == server->id,
            .self = server->id == repl->hard_state.id,
            .lag = leader ? gossip_lag_of(repl, server->id) : UINT64_MAX,
        };
        strncpy(members[i].address, server->address, sizeof(members[i].address) - 1);
    }
    raft_configuration_close(&config);
    return count;
}

const struct repl_traffic *repl_traffic(const struct repl *repl)
{
    return &repl->traffic;
}
