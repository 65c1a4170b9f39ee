/* The network: as unkind as repl/transport/net.h allows, when the weather says so. */
#include "tests/cluster/state.h"

#include "base/checksum.h"

enum {
    NS_PER_BYTE = 2
};

#define STRAGGLE_NS (3 * NS_PER_S)

static bool happens(struct trial *trial, uint32_t thousandths)
{
    return trial_below(trial, 1000) < thousandths;
}

static void post(struct node *from, struct node *to, const uint8_t *bytes, size_t size)
{
    struct trial *trial = from->trial;
    const struct weather *weather = &trial->weather;
    uint64_t *last_ns = &trial->arrival_ns[from->number][to->number];
    uint64_t due_ns = trial->now_ns + 1 + trial_below(trial, weather->delay_ns);
    if (!weather->reorders)
        due_ns = max_u64(due_ns, *last_ns);
    *last_ns = due_ns += size * NS_PER_BYTE;
    if (happens(trial, weather->stragglers))
        due_ns += trial_below(trial, STRAGGLE_NS >> trial_below(trial, 8));

    struct packet **at = &to->inbox;
    while (*at && (*at)->due_ns <= due_ns)
        at = &(*at)->next;
    struct packet *packet = sim_reallocate(NULL, sizeof(*packet) + size);
    *packet = (struct packet){*at, due_ns, from->number, size};
    if (size > 0)
        memcpy(packet->bytes, bytes, size);
    *at = packet;
}

static struct node *find(struct trial *trial, const char *address)
{
    for (EACH_NODE(node, trial)) {
        if (strcmp(node->address, address) == 0)
            return node;
    }
    verdict_fail("a message is sent to '%s', which no member has", address);
}

static void send_message(struct net *net, const char *address, const uint8_t *bytes, size_t size)
{
    struct node *from = CONTAINER_OF(net, struct node, net);
    struct trial *trial = from->trial;
    struct node *to = find(trial, address);
    if (from->corpse)
        return;
    watch_message(from, bytes, size);
    trial->seen->messages++;
    trial->seen->digest = checksum(bytes, size, trial->seen->digest + trial->now_ns);
    if (!to->up || trial->cut[from->number][to->number] || happens(trial, trial->weather.loss))
        return;
    do
        post(from, to, bytes, size);
    while (happens(trial, trial->weather.repeats));
}

static void flush(struct net *net)
{
    (void)net;
}

static size_t backlog(struct net *net, const char *address)
{
    struct node *from = CONTAINER_OF(net, struct node, net);
    size_t bytes = 0;
    for (const struct packet *at = find(from->trial, address)->inbox; at; at = at->next)
        bytes += at->from == from->number ? at->size : 0;
    return bytes;
}

void lan_attach(struct node *node)
{
    node->net = (struct net){send_message, flush, backlog};
}

void lan_deliver(struct node *node)
{
    struct trial *trial = node->trial;
    while (node->inbox && node->inbox->due_ns <= trial->now_ns && !node->corpse) {
        struct packet *packet = node->inbox;
        node->inbox = packet->next;
        if (packet->size == 0)
            repl_lost(node->replica.repl, trial->nodes[packet->from].address);
        else
            repl_receive(node->replica.repl, packet->bytes, packet->size);
        sim_free(packet);
        watch_node(node);
    }
}

void lan_close(struct node *from, struct node *to)
{
    if (from != to && to->up && !from->trial->cut[from->number][to->number])
        post(from, to, NULL, 0);
}

void lan_drop(struct node *to, const struct node *from)
{
    for (struct packet **at = &to->inbox; *at;) {
        struct packet *packet = *at;
        if (from && packet->from != from->number) {
            at = &packet->next;
        } else {
            *at = packet->next;
            sim_free(packet);
        }
    }
}
