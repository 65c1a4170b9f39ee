/* One machine, driven as the daemon drives it. It runs only for a packet, a device, a wake-up or a
 * deadline that it has named, so a missing signal shows as a cluster that sticks. */
#include "tests/cluster/state.h"

enum {
    RESTLESS_TURNS_MAX = 5000
};

#define TURN_NS_MAX (200 * NS_PER_US)
#define DOWN_NS_MAX (2 * NS_PER_S)

static void watch_submit(struct dev *dev, struct dev_request *request)
{
    const struct node *node = CONTAINER_OF(dev, struct node, dev);
    REQUIRE(!node->up || request->opcode != DEV_READ || request->block >= SUPER_LOG_FIRST_BLOCK,
            "%s is open, and reads a superblock again", node->address);
    dev_submit(sim_dev(node->sim), request);
}

static uint32_t watch_poll(struct dev *dev, bool wait)
{
    const struct node *node = CONTAINER_OF(dev, struct node, dev);
    REQUIRE(!node->up || !wait, "%s is open, and blocks on its device", node->address);
    return dev_poll(sim_dev(node->sim), wait);
}

static struct dev *watched_dev(struct node *node)
{
    static const struct dev_ops ops = {.submit = watch_submit, .poll = watch_poll};
    node->dev = *sim_dev(node->sim);
    node->dev.ops = &ops;
    return &node->dev;
}

void node_init(struct node *node, struct trial *trial, uint32_t number)
{
    node->trial = trial;
    node->number = number;
    node->due_ns = UINT64_MAX;
    (void)snprintf(node->address, sizeof(node->address), "%c:1", 'a' + (int)number);
    lan_attach(node);
    for (uint32_t i = 0; i < CALLERS; i++)
        node->callers[i].node = node;
}

void node_enrol(struct node *node, struct sim *sim, const struct node *peer)
{
    node_destroy(node);
    for (EACH_NODE(other, node->trial))
        lan_drop(other, node);
    const struct enrolment enrolment = {.address = node->address,
                                        .peer = peer ? peer->address : NULL,
                                        .seed = random_next(&node->trial->random)};
    struct error error;
    REQUIRE(replica_enrol(sim_dev(sim), &enrolment, &error) == 0, "cannot enrol: %s", error.text);
    node->sim = sim;
    node->promised = (struct point){0, 0};
    node->vote_term = 0;
    node->was_complete = node->damaged = false;
    node_start(node);
}

static void on_report(void *context, const char *line)
{
    const struct node *node = context;
    LOG(node, "%s", line);
}

static void leave_corpse(struct node *node)
{
    struct trial *trial = node->trial;
    const enum sim_crash crash = trial_chance(trial, 2)
                                     ? SIM_PROCESS_KILL
                                     : (enum sim_crash)trial_below(trial, SIM_PROCESS_KILL);
    LOG(node, "%s", crash == SIM_PROCESS_KILL ? "is killed" : "loses power");
    node->corpse = sim_clone(node->sim, crash, random_next(&trial->random));
    for (EACH_NODE(other, trial)) {
        if (crash == SIM_PROCESS_KILL)
            lan_close(node, other);
    }
}

static void on_write_boundary(struct sim *sim, void *context)
{
    (void)sim;
    struct node *node = context;
    if (node->fuse > 0 && --node->fuse == 0 && !node->corpse && node->trial->storming)
        leave_corpse(node);
}

static void on_rolling_back(void *context, uint64_t seq)
{
    struct node *node = context;
    struct trial *trial = node->trial;
    for (struct caller *caller = node->callers; caller < node->callers + CALLERS; caller++) {
        if (caller->awaited_seq >= seq)
            caller_interrupt(caller);
    }
    if ((trial->shape->faults & FAULT_CRASH) && trial_chance(trial, 4))
        node->fuse = 1 + trial_below(trial, 6);
}

static void on_name_reverted(void *context, struct place place)
{
    const struct node *node = context;
    REQUIRE(op_name_number(place.name.bytes, place.name.length) != UINT32_MAX,
            "%s rolls back a name that nobody made", node->address);
}

void node_start(struct node *node)
{
    struct trial *trial = node->trial;
    struct settings settings = rig_settings();
    settings.memory_bytes = trial->shape->profile.memory_bytes;
    settings.recovery = (enum recovery_mode)trial_below(trial, 3);
    settings.report = on_report;
    settings.report_context = node;
    const struct engine_start start = {trial->now_ns, random_next(&trial->random)};
    const struct replica_watcher watcher = {
        .rolling_back = on_rolling_back, .name_reverted = on_name_reverted, .context = node};
    struct hard_state hard_state;
    struct error error;
    REQUIRE(fs_open(&node->fs, watched_dev(node), &settings, &start, &error) == 0 &&
                hard_state_read(&node->fs.engine.volume, &hard_state, &error) == 0 &&
                replica_open(&node->replica, &node->fs, &hard_state, &node->net, &watcher,
                             start.nonce, &error) == 0,
            "%s cannot mount: %s", node->address, error.text);
    LOG(node, "starts at commit %" PRIu64 " of term %" PRIu64, node_point(node).index,
        node_point(node).term);
    sim_set_hook(node->sim, on_write_boundary, node);
    node->id = hard_state.id;
    node->up = true;
    node->due_ns = trial->now_ns;
    node->paused_ns = node->fuse = node->reigning = 0;
    watch_node(node);
}

static void stop(struct node *node)
{
    struct coverage *seen = node->trial->seen;
    const struct wal *wal = &node->fs.engine.wal;
    sim_set_hook(node->sim, NULL, NULL);
    for (uint32_t i = 0; i < CALLERS; i++)
        caller_interrupt(&node->callers[i]);
    seen->rolled_back += repl_traffic(node->replica.repl).rolled_back;
    seen->repairs += repl_traffic(node->replica.repl).repairs;
    seen->log_laps += wal->blocks_written / wal->blocks;
    node->up = false;
    node->order = 0;
    engine_unpark(&node->fs.engine, &node->order_parking);
    engine_unpark(&node->fs.engine, &node->scrub.parking);
    replica_close(&node->replica);
    fs_close(&node->fs);
    lan_drop(node, NULL);
}

void node_destroy(struct node *node)
{
    if (node->up)
        stop(node);
    if (node->sim)
        dev_close(sim_dev(node->sim));
    node->sim = NULL;
}

void node_crash(struct node *node, uint64_t down_ns)
{
    if (!node->up)
        return;
    if (!node->corpse)
        leave_corpse(node);
    node->trial->seen->crashes++;
    node->trial->seen->crashes_in_fetch += !member_is_complete(node->replica.repl);
    node_destroy(node);
    node->sim = node->corpse;
    node->corpse = NULL;
    node->due_ns = node->trial->now_ns + down_ns;
}

uint64_t node_due(const struct node *node)
{
    const uint64_t packet_ns = node->inbox ? node->inbox->due_ns : UINT64_MAX;
    return node->up ? max_u64(min_u64(node->due_ns, packet_ns), node->paused_ns) : node->due_ns;
}

/* What membership.h and formats.h allow a member that has not failed to answer. */
static bool is_answer_to_order(const struct node *node, int rc)
{
    if (rc == 0 || rc == -ETIMEDOUT)
        return true;
    return node->upgrades ? rc == -EBUSY : rc == -ENOENT || rc == -EINVAL;
}

static void retry_order(struct node *node)
{
    engine_unpark(&node->fs.engine, &node->order_parking);
    struct repl *repl = node->replica.repl;
    char silent[NET_ADDRESS_BYTES];
    const int rc = node->upgrades ? repl_upgrade(repl, &node->order_deadline_ns, silent)
                                  : repl_order(repl, node->order, node->order_address,
                                               &node->order_deadline_ns);
    if (rc == -E_WAIT) {
        engine_park(&node->fs.engine, &node->order_parking);
        return;
    }
    LOG(node, "order %d for %s: %d", node->order, node->order_address, rc);
    REQUIRE(is_answer_to_order(node, rc), "an order to %s gave %d", node->address, rc);
    node->trial->seen->orders += rc == 0 && !node->upgrades;
    node->trial->seen->upgrades += rc == 0 && node->upgrades;
    node->trial->seen->upgrades_refused += rc == -ETIMEDOUT && node->upgrades;
    node->order = 0;
}

/* Returns when a caller next wants to run. */
static uint64_t serve(struct node *node)
{
    struct engine *engine = &node->fs.engine;
    node->events = engine->volume.waits.events;
    if (node->order && !node->order_parking.waiter.is_parked)
        retry_order(node);
    if (node->scrub.running && !node->scrub.parking.waiter.is_parked)
        calm_scrub(node);
    uint64_t deadline = UINT64_MAX;
    for (struct caller *caller = node->callers; caller < node->callers + CALLERS; caller++) {
        if (caller->attempt && !caller->parking.waiter.is_parked && !node->corpse)
            caller_retry(caller);
        if (node->corpse || caller->attempt || !(node->trial->calling || caller->in_txn))
            continue;
        if (caller->ready_ns <= node->trial->now_ns)
            caller_act(caller);
        if (!caller->attempt)
            deadline = min_u64(deadline, caller->ready_ns);
    }
    return deadline;
}

void node_turn(struct node *node)
{
    struct trial *trial = node->trial;
    struct volume *volume = &node->fs.engine.volume;
    if (!node->up)
        node_start(node);
    node->turns++;
    volume->now_ns = max_u64(volume->now_ns, trial->now_ns);
    const bool has_news =
        dev_poll(volume->dev, false) > 0 || (node->inbox && node->inbox->due_ns <= trial->now_ns);
    lan_deliver(node);
    uint64_t deadline = serve(node);
    if (!node->corpse) {
        deadline = min_u64(deadline, replica_step(&node->replica));
        watch_node(node);
        deadline = min_u64(deadline, fs_step(&node->fs));
    }
    if (node->corpse) {
        node_crash(node, trial_below(trial, DOWN_NS_MAX >> trial_below(trial, 6)));
        return;
    }
    const bool restless = volume->waits.events != node->events || deadline <= volume->now_ns;
    node->restless_turns = restless && !has_news ? node->restless_turns + 1 : 0;
    REQUIRE(node->restless_turns < RESTLESS_TURNS_MAX, "%s is busy and gets nowhere",
            node->address);
    if (restless || volume->transfers > 0)
        deadline = trial->now_ns + 1 + trial_below(trial, TURN_NS_MAX);
    node->due_ns = deadline;
}
