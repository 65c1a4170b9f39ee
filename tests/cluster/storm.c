/* The faults, and an operator who changes the members while they go on. */
#include "tests/cluster/state.h"

#include "repl/catchup/serve.h"

#define SPELL_NS_MAX (3 * NS_PER_S)

static uint64_t some_time(struct trial *trial)
{
    return trial_below(trial, SPELL_NS_MAX >> trial_below(trial, 4));
}

static struct node *any_node(struct trial *trial)
{
    return &trial->nodes[trial_below(trial, trial->shape->nodes)];
}

/* Most often the primary, or a member that fetches or is fetched from. */
static struct node *victim(struct trial *trial)
{
    for (EACH_NODE(node, trial)) {
        const struct repl *repl = node->replica.repl;
        if (node->up && (!member_is_complete(repl) || serve_is_busy(repl)) &&
            trial_chance(trial, 3))
            return node;
    }
    struct node *primary = trial_primary(trial);
    return primary && trial_chance(trial, 2) ? primary : any_node(trial);
}

static void change_weather(struct trial *trial)
{
    static const struct weather kinds[] = {
        {.delay_ns = 200 * NS_PER_US},
        {.delay_ns = 150 * NS_PER_MS},
        {.loss = 20, .repeats = 20, .stragglers = 20, .delay_ns = NS_PER_MS, .reorders = true},
        {.loss = 300, .delay_ns = NS_PER_MS},
        {.repeats = 300, .stragglers = 300, .delay_ns = 20 * NS_PER_MS, .reorders = true},
    };
    const uint64_t kind = trial_below(trial, ARRAY_COUNT(kinds));
    TRACE("weather %" PRIu64 "\n", kind);
    trial->weather = kinds[kind];
}

static void close_connections(struct trial *trial)
{
    struct node *node = victim(trial);
    LOG(node, "has connections closed");
    for (EACH_NODE(other, trial)) {
        if (trial_chance(trial, 3))
            continue;
        lan_drop(node, other);
        lan_drop(other, node);
        lan_close(node, other);
        lan_close(other, node);
    }
}

static void heal(struct trial *trial)
{
    TRACE("no partition\n");
    memset(trial->cut, 0, sizeof(trial->cut));
}

/* One or two nodes cannot send, cannot receive, or neither; or links fail at random. */
static void partition(struct trial *trial)
{
    const struct node *first = victim(trial);
    const struct node *second = trial_chance(trial, 3) ? any_node(trial) : first;
    const uint64_t kind = trial_below(trial, 5);
    LOG(first, "is cut off with %s, in way %" PRIu64, second->address, kind);
    for (EACH_NODE(from, trial)) {
        for (EACH_NODE(to, trial)) {
            const bool leaves = from == first || from == second;
            const bool enters = to == first || to == second;
            const bool parted = leaves != enters && (leaves ? kind != 1 : kind != 2);
            trial->cut[from->number][to->number] = kind == 0 ? trial_chance(trial, 3) : parted;
        }
    }
}

static void crash_one(struct trial *trial)
{
    struct node *node = victim(trial);
    if (trial_chance(trial, 2))
        node->fuse = 1 + trial_below(trial, 20);
    else
        node_crash(node, 2 * some_time(trial));
}

static void crash_many(struct trial *trial)
{
    const bool all = trial_chance(trial, 2);
    for (EACH_NODE(node, trial)) {
        if (all || trial_chance(trial, 2))
            node_crash(node, some_time(trial));
    }
}

static void pause_one(struct trial *trial)
{
    struct node *node = victim(trial);
    LOG(node, "pauses");
    node->paused_ns = trial->now_ns + some_time(trial);
}

static void join(struct node *node, const struct node *peer)
{
    const struct profile *profile = &node->trial->shape->profile;
    LOG(node, "joins through %s", peer->address);
    node->trial->seen->wipes += node->sim != NULL;
    node_enrol(node,
               rig_format(profile->blocks, profile->log_blocks, random_next(&node->trial->random)),
               peer);
}

/* The members as the primary has them, if nothing is about to change that. */
static const struct raft_configuration *firm_config(struct trial *trial)
{
    const struct node *primary = trial_primary(trial);
    const struct repl *repl = primary ? primary->replica.repl : NULL;
    const bool firm = repl && trial->now_ns >= trial->config_firm_ns &&
                      role_members_are_committed(repl) &&
                      repl->log->committed.index >= trial->ledger.committed.index;
    return firm ? role_members(repl) : NULL;
}

bool storm_is_complete(struct trial *trial)
{
    const struct raft_configuration *config = firm_config(trial);
    for (EACH_NODE(node, trial)) {
        const struct raft_server *server = config ? config_find(config, node->id) : NULL;
        if (!server || server->role != RAFT_VOTER || !node->up ||
            !member_is_complete(node->replica.repl))
            return false;
    }
    return true;
}

void storm_replace_missing(struct trial *trial)
{
    const struct raft_configuration *config = firm_config(trial);
    for (EACH_NODE(node, trial)) {
        const bool removed = config && node->up && !node->replica.repl->hard_state->joining &&
                             !config_find(config, node->id);
        if (config && (!node->sim || removed) && !trial_chance(trial, 3))
            join(node, trial_primary(trial));
    }
}

/* Only while the others could do without it for good. */
static void wipe(struct trial *trial)
{
    struct node *node = victim(trial);
    const struct node *peer = any_node(trial);
    if (peer != node && storm_is_complete(trial))
        join(node, peer);
}

static void give_order(struct trial *trial)
{
    struct node *node = any_node(trial);
    const bool removes = trial_chance(trial, 2) && storm_is_complete(trial);
    if (!node->up || node->order)
        return;
    node->upgrades = false;
    node->order = removes ? REPL_REMOVE : REPL_PROMOTE;
    node->order_address = victim(trial)->address;
    node->order_deadline_ns = 0;
    LOG(node, "is given order %d for %s", node->order, node->order_address);
    if (removes)
        trial->config_firm_ns = trial->now_ns + 3 * member_timeout_ns(node->replica.repl);
}

static void upgrade(struct trial *trial)
{
    struct node *node = any_node(trial);
    if (!node->up || node->order || engine_format(&node->fs.engine) == SUPER_FORMAT_NEWEST)
        return;
    LOG(node, "is told to upgrade");
    node->upgrades = true;
    node->order = REPL_PROMOTE;
    node->order_address = "all";
    node->order_deadline_ns = 0;
}

static void add_block(struct numbers *blocks, uint64_t block)
{
    REQUIRE(numbers_append(blocks, block) == 0, "no memory for the blocks to damage");
}

/* Adds the blocks of a checkpointed image, or of one of its values. */
static void choose_damage(struct node *node, const struct segment *segment, struct numbers *blocks)
{
    const struct engine *engine = &node->fs.engine;
    if (segment->chain.count > 0 || segment->generation > engine->ckpt.super.generation)
        return;
    const struct item *item =
        item_of(keymap_first_in(&engine->store.items.map, segment_range(segment)));
    if (item_is_external(item) && item->form != ITEM_RESERVED) {
        add_block(blocks, item_extent(item).block);
        return;
    }
    for (uint32_t i = 0; i < stripe_blocks(&segment->image); i++)
        add_block(blocks, segment->image.blocks[i]);
}

static uint32_t committed_voters(const struct node *node)
{
    struct raft_configuration members;
    const int rc = config_open(&node->replica.repl->log->committed.config, &members);
    REQUIRE(rc == 0, "%s has committed a configuration that cannot be read: %d", node->address, rc);
    const uint32_t count = config_voters(&members);
    raft_configuration_close(&members);
    return count;
}

/* Always the same node's, so that a good copy of everything is left. A repair waits for the
 * member's entries to be committed, so it also needs the others to be a majority. */
static void damage(struct trial *trial)
{
    static const uint8_t junk[BLOCK_BYTES] = {1};
    struct node *node = &trial->nodes[1];
    if (!node->up || committed_voters(node) < 3)
        return;
    struct numbers blocks = {0};
    const struct segment *segment;
    TAILQ_FOREACH(segment, &node->fs.engine.store.by_use, by_use) {
        if (trial_chance(trial, 4))
            choose_damage(node, segment, &blocks);
    }
    LOG(node, "has %zu blocks damaged", blocks.count);
    for (size_t i = 0; i < blocks.count; i++)
        sim_poke(node->sim, blocks.items[i], junk);
    node->damaged |= blocks.count > 0;
    numbers_free(&blocks);
    node_crash(node, some_time(trial) / 8);
}

static const struct event {
    uint32_t fault;
    uint32_t weight;
    void (*happen)(struct trial *trial);
} events[] = {
    {FAULT_NETWORK, 3, change_weather}, {FAULT_NETWORK, 2, close_connections},
    {FAULT_PARTITION, 3, partition},    {FAULT_PARTITION, 4, heal},
    {FAULT_CRASH, 4, crash_one},        {FAULT_CRASH, 1, crash_many},
    {FAULT_CRASH, 1, pause_one},        {FAULT_MEMBERS, 2, wipe},
    {FAULT_MEMBERS, 2, give_order},     {FAULT_DAMAGE, 5, damage},
    {FAULT_UPGRADE, 3, upgrade},
};

void storm_run(struct trial *trial)
{
    const uint64_t end_ns = trial->now_ns + trial->shape->storm_ms * NS_PER_MS;
    trial->storming = trial->calling = true;
    while (trial->now_ns < end_ns) {
        const struct event *chosen = NULL;
        for (uint32_t i = 0, total = 0; i < ARRAY_COUNT(events); i++) {
            const uint32_t weight = trial->shape->faults & events[i].fault ? events[i].weight : 0;
            total += weight;
            if (weight > 0 && trial_below(trial, total) < weight)
                chosen = &events[i];
        }
        trial_advance(trial, some_time(trial) / 4);
        storm_replace_missing(trial);
        trial_advance(trial, some_time(trial) / 4);
        if (chosen)
            chosen->happen(trial);
    }
    trial->storming = false;
    trial->weather = (struct weather){.delay_ns = 200 * NS_PER_US};
    heal(trial);
}
