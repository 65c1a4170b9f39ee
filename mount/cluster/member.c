/* struct cluster for a member: joins fs/replica.h to TLS, the kernel's caches and the status. */
#include "mount/cluster/cluster.h"

#include "fs/replica.h"
#include "mount/cache/tracker.h"
#include "mount/ioctl/status.h"
#include "mount/process/memory_limit.h"
#include "mount/upcall/durability.h"
#include "repl/transport/tls.h"

#include <errno.h>
#include <stdlib.h>

#define STOP_NS (3 * NS_PER_S) /* longer than a primary takes to notice that it is cut off */
#define MESSAGE_SLACK_BYTES (16 * MIB) /* for what travels with a large commit */

struct member {
    struct cluster cluster;
    struct server *server;
    struct replica replica;
    struct tls *tls;
    struct tracker tracker;
    bool was_primary;
    uint64_t stop_ns;
};

static struct member *member_of(struct cluster *cluster)
{
    return CONTAINER_OF(cluster, struct member, cluster);
}

static struct fs_observer *begin_commit(void *context)
{
    struct member *member = context;
    tracker_init(&member->tracker, &member->server->cache, &member->server->cache.invals);
    return &member->tracker.observer;
}

static void end_commit(void *context)
{
    tracker_finish(&((struct member *)context)->tracker);
}

static void rolling_back(void *context, uint64_t seq)
{
    durability_roll_back(((struct member *)context)->server, seq);
}

/* If memory runs out here the kernel keeps something stale, and there is nobody to tell. */
static void inode_reverted(void *context, uint64_t ino)
{
    const struct member *member = context;
    struct server *server = member->server;
    if (!nodes_knows(&server->cache.nodes, ino))
        return;
    nodes_mark(&server->cache.nodes, ino, member->was_primary ? NODE_LOST_CHANGES : 0, 0);
    (void)inval_drop_inode(&server->cache, &server->cache.invals,
                           (struct inode_notice){.node = ino, .refresh = true});
}

static void name_reverted(void *context, struct place place)
{
    struct server *server = ((struct member *)context)->server;
    if (nodes_knows(&server->cache.nodes, place.dir))
        (void)inval_drop_name(&server->cache.invals, place.dir, place.name);
}

static void on_receive(void *context, const uint8_t *bytes, size_t size)
{
    const struct member *member = context;
    repl_receive(member->replica.repl, bytes, size);
}

static void on_lost(void *context, const char *address)
{
    repl_lost(((struct member *)context)->replica.repl, address);
}

static void poll_network(struct cluster *cluster)
{
    tls_poll(member_of(cluster)->tls);
}

static uint64_t step(struct cluster *cluster)
{
    struct member *member = member_of(cluster);
    struct server *server = member->server;
    struct engine *engine = &server->fs.engine;
    if (server->stopping && member->stop_ns == 0) {
        member->stop_ns = engine_now_ns(engine) + STOP_NS;
        repl_wind_down(member->replica.repl);
    }
    if (server->stopping)
        wal_want(&engine->wal);
    const uint64_t deadline = replica_step(&member->replica);
    inval_flush(&server->cache, &server->cache.invals);

    const struct repl_status status = repl_status(member->replica.repl);
    if (!status.rolling_back) /* which must know whose changes it drops */
        member->was_primary = status.role == REPL_PRIMARY;
    cluster->complete = status.complete;
    const bool is_at_rest =
        !status.rolling_back && (status.committed == status.index || status.stalled);
    cluster->done = server->stopping && (is_at_rest || engine_now_ns(engine) >= member->stop_ns);
    return deadline;
}

static int report(struct cluster *cluster, struct buffer *out)
{
    static const char *const roles[] = {
        [REPL_REPLICA] = "replica", [REPL_CANDIDATE] = "candidate", [REPL_PRIMARY] = "primary"};
    const struct repl *repl = member_of(cluster)->replica.repl;
    const struct repl_status status = repl_status(repl);
    const struct repl_traffic traffic = repl_traffic(repl);
    struct repl_member members[REPL_MEMBERS_MAX];
    const char *primary = "";
    for (uint32_t i = repl_members(repl, members); i-- > 0;) {
        if (members[i].primary)
            primary = members[i].address;
    }
    const struct figure figures[] = {
        {'c', "term", status.term},
        {'g', "whole", status.complete},
        {'c', "settled_commit", status.committed},
        {'c', "cluster_sent_bytes", traffic.sent_bytes},
        {'c', "cluster_received_bytes", traffic.received_bytes},
        {'c', "cluster_fetched_bytes", traffic.fetched_bytes},
        {'c', "cluster_served_bytes", traffic.served_bytes},
        {'c', "commits_taken_back", traffic.rolled_back},
        {'c', "segments_repaired", traffic.repairs},
    };
    int rc = status_add_text(out, "role", roles[status.role]);
    if (rc == 0)
        rc = status_add_text(out, "primary", primary);
    return rc < 0 ? rc : status_add_figures(out, figures, ARRAY_COUNT(figures));
}

static int list_members(struct cluster *cluster, struct buffer *out)
{
    struct repl_member members[REPL_MEMBERS_MAX];
    const uint32_t count = repl_members(member_of(cluster)->replica.repl, members);
    int rc = 0;
    for (uint32_t i = 0; rc == 0 && i < count; i++) {
        struct lapsefs_ioc_member entry = {
            .id = members[i].id,
            .lag = members[i].lag,
            .flags = (members[i].voter ? LAPSEFS_MEMBER_VOTER : 0) |
                     (members[i].primary ? LAPSEFS_MEMBER_PRIMARY : 0) |
                     (members[i].self ? LAPSEFS_MEMBER_SELF : 0),
        };
        memcpy(entry.address, members[i].address, sizeof(entry.address));
        rc = buffer_append(out, &entry, sizeof(entry));
    }
    return rc;
}

static int order(struct cluster *cluster, const struct lapsefs_ioc_order *given,
                 uint64_t *deadline_ns)
{
    return repl_order(member_of(cluster)->replica.repl,
                      given->order == LAPSEFS_ORDER_REMOVE ? REPL_REMOVE : REPL_PROMOTE,
                      given->address, deadline_ns);
}

static int upgrade(struct cluster *cluster, uint64_t *deadline_ns, char *address)
{
    return repl_upgrade(member_of(cluster)->replica.repl, deadline_ns, address);
}

static bool is_lost(struct cluster *cluster, uint64_t commit)
{
    return repl_number_is_lost(member_of(cluster)->replica.repl, commit);
}

static void leave(struct cluster *cluster)
{
    struct member *member = member_of(cluster);
    if (member->replica.repl)
        replica_leave(&member->replica);
    if (member->tls)
        tls_close(member->tls);
    member->tls = NULL;
}

static void close_member(struct cluster *cluster)
{
    struct member *member = member_of(cluster);
    leave(cluster);
    if (member->replica.repl)
        replica_close(&member->replica);
    free(member);
}

/* A commit travels as one message, and is at most half of its primary's memory=. A member holds a
 * few copies while it applies one, so above half of its machine it would only be killed. */
static size_t message_bytes_max(const struct settings *settings)
{
    const uint64_t bytes = max_u64(settings->memory_bytes, memory_limit_default());
    return (size_t)(min_u64(bytes, SIZE_MAX / 4) + MESSAGE_SLACK_BYTES);
}

static int start(struct member *member, struct error *error)
{
    struct server *server = member->server;
    const struct settings *settings = &server->options.settings;
    struct hard_state hard_state;
    int rc = hard_state_read(&server->fs.engine.volume, &hard_state, error);
    if (rc < 0)
        return rc;
    struct tls_options options = {
        .address = hard_state.address,
        .message_bytes_max = message_bytes_max(settings),
        .listener = {on_receive, on_lost, member},
        .report = settings->report,
        .report_context = settings->report_context,
    };
    memcpy(options.key, hard_state.key, sizeof(options.key));
    rc = tls_open(&options, &member->tls, error);
    if (rc < 0)
        return rc;
    const struct replica_watcher watcher = {begin_commit,   end_commit,    rolling_back,
                                            inode_reverted, name_reverted, member};
    member->cluster.event_fd = tls_event_fd(member->tls);
    return replica_open(&member->replica, &server->fs, &hard_state, tls_net(member->tls), &watcher,
                        engine_nonce(&server->fs.engine), error);
}

int cluster_open(struct server *server, struct cluster **out, struct error *error)
{
    struct member *member = calloc(1, sizeof(*member));
    if (!member)
        return error_system(error, -ENOMEM, "cannot start replication");
    member->server = server;
    member->cluster = (struct cluster){.poll = poll_network,
                                       .step = step,
                                       .report = report,
                                       .list_members = list_members,
                                       .order = order,
                                       .upgrade = upgrade,
                                       .is_lost = is_lost,
                                       .leave = leave,
                                       .close = close_member};
    const int rc = start(member, error);
    if (rc < 0)
        close_member(&member->cluster);
    else
        *out = &member->cluster;
    return rc;
}
