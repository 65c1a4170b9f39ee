#include "repl/status.h"

#include "repl/catchup/fetch.h"
#include "repl/catchup/repair.h"
#include "repl/catchup/serve.h"
#include "repl/consensus/role.h"
#include "repl/life.h"
#include "repl/log/config.h"
#include "repl/log/rollback.h"
#include "repl/member.h"
#include "repl/membership/gossip.h"
#include "repl/transport/inbox.h"
#include "repl/transport/outbox.h"

struct repl_status repl_status(const struct repl *repl)
{
    const enum repl_role otherwise = role_is_candidate(repl) ? REPL_CANDIDATE : REPL_REPLICA;
    return (struct repl_status){
        .role = role_leads(repl) ? REPL_PRIMARY : otherwise,
        .complete = member_is_complete(repl),
        .stalled = member_is_stalled(repl),
        .rolling_back = rollback_is_active(repl) && !member_is_dead(repl),
        .leaderless = !role_leader(repl),
        .term = repl->hard_state->term,
        .index = repl->log->applied.last.index,
        .committed = repl->log->committed.index,
        .memory = repl->log->entries.memory,
    };
}

uint32_t repl_members(const struct repl *repl, struct repl_member members[REPL_MEMBERS_MAX])
{
    struct raft_configuration config;
    (void)config_open(&repl->log->applied.last.config, &config);
    const struct raft_server *leader = role_leader(repl);
    const uint32_t count = (uint32_t)min_u64(config.n, REPL_MEMBERS_MAX);
    for (uint32_t i = 0; i < count; i++) {
        const struct raft_server *server = &config.servers[i];
        members[i] = (struct repl_member){
            .id = server->id,
            .voter = server->role == RAFT_VOTER,
            .primary = leader && leader->id == server->id,
            .self = server->id == repl->hard_state->id,
            .lag = leader ? gossip_lag_of(repl, server->id) : UINT64_MAX,
        };
        strncpy(members[i].address, server->address, sizeof(members[i].address) - 1);
    }
    raft_configuration_close(&config);
    return count;
}

struct repl_traffic repl_traffic(const struct repl *repl)
{
    return (struct repl_traffic){
        .sent_bytes = outbox_sent_bytes(repl),
        .received_bytes = inbox_received_bytes(repl),
        .fetched_bytes = fetch_received_bytes(repl),
        .served_bytes = serve_sent_bytes(repl),
        .rolled_back = rollback_entry_count(repl),
        .repairs = repair_segment_count(repl),
    };
}
