/* An input is read as Raft metadata, and as the body of a message to a member that has just
 * started: the founder, or one that joins. Its first byte chooses the member and the type.
 *
 * Only a holder of the key can send a message, and Raft trusts what its peers say. So Raft's own
 * are decoded and no more; the rest are acted on. */
#include "fs/replica.h"
#include "repl/catchup/fetch.h"
#include "repl/consensus/wire.h"
#include "repl/member.h"
#include "tests/sim/rig.h"

enum {
    TURNS = 40,
    JOINER = 0x80
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void open_config(const struct config *config)
{
    struct raft_configuration members;
    (void)config_open(config, &members);
    raft_configuration_close(&members);
}

/* Whatever is accepted is written back as something that is accepted, and means the same. */
static void read_meta(const uint8_t *data, size_t size)
{
    struct applied_state applied = {.gap_count = 0};
    struct commit_meta meta;
    uint8_t bytes[2][SUPER_RAFT_BYTES_MAX];
    if (size > SUPER_RAFT_BYTES_MAX || !meta_decode(data, (uint32_t)size, &meta, &applied))
        return;
    open_config(&applied.last.config);
    const uint32_t length = meta_encode(&meta, &applied, bytes[0]);
    if (!meta_decode(bytes[0], length, &meta, &applied) ||
        meta_encode(&meta, &applied, bytes[1]) != length || memcmp(bytes[0], bytes[1], length) != 0)
        abort();
}

static void read_for_raft(const struct envelope *envelope, struct decoder in)
{
    struct raft_message message;
    const bool usable = wire_decode(envelope, &in, &message);
    if (message.type != RAFT_APPEND_ENTRIES)
        return;
    struct log_point last = {.index = 0};
    for (uint32_t i = 0; usable && i < message.append_entries.n_entries; i++) {
        const struct raft_entry *entry = &message.append_entries.entries[i];
        log_point_advance(&last, (enum entry_kind)entry->type, entry->term, entry->buf.base,
                          entry->buf.len);
        open_config(&last.config);
    }
    free(message.append_entries.entries);
}

static void send_message(struct net *net, const char *address, const uint8_t *bytes, size_t size)
{
    (void)net;
    struct decoder in = decoder_make(bytes, size);
    if (!*address || !envelope_decode(&in, &(struct envelope){.cluster = 0}))
        abort();
}

static void flush(struct net *net)
{
    (void)net;
}

static size_t backlog(struct net *net, const char *address)
{
    (void)net;
    (void)address;
    return 0;
}

static struct sim *make_member(bool joins)
{
    static struct sim *made[2];
    struct error error;
    if (!made[joins]) {
        made[joins] = rig_format(RIG_BLOCKS, RIG_LOG_BLOCKS, 1);
        const struct enrolment enrolment = {.address = "a:1", .peer = joins ? "b:1" : NULL};
        rig_require(replica_enrol(sim_dev(made[joins]), &enrolment, &error), &error);
    }
    return sim_clone(made[joins], SIM_PROCESS_KILL, 1);
}

static void run(struct replica *replica)
{
    struct volume *volume = &replica->fs->engine.volume;
    for (uint32_t i = 0; i < TURNS; i++) {
        volume->now_ns += NS_PER_MS;
        dev_poll(volume->dev, true);
        replica_step(replica);
        fs_step(replica->fs);
    }
}

static void deliver(struct repl *repl, struct envelope *envelope, struct decoder body)
{
    uint8_t front[ENVELOPE_BYTES_MAX + VARINT_BYTES_MAX];
    struct encoder out = encoder_make(front, sizeof(front));
    envelope->cluster = max_u64(repl->hard_state->cluster, 1);
    envelope->format = 1;
    envelope_encode(&out, envelope);
    if (envelope->type == MESSAGE_FETCHED)
        encode_varint(&out, fetch_serial(repl));
    struct buffer message = {0};
    if (buffer_append(&message, front, (size_t)(out.at - front)) == 0 &&
        buffer_append(&message, body.at, decoder_left(&body)) == 0)
        repl_receive(repl, message.bytes, message.size);
    buffer_free(&message);
}

static void act_on(bool joins, struct envelope *envelope, struct decoder body)
{
    struct sim *sim = make_member(joins);
    struct net net = {send_message, flush, backlog};
    struct fs fs;
    struct hard_state hard_state;
    struct replica replica;
    struct error error;
    rig_require(rig_open(&fs, sim, &error), &error);
    rig_require(hard_state_read(&fs.engine.volume, &hard_state, &error), &error);
    rig_require(replica_open(&replica, &fs, &hard_state, &net,
                             &(struct replica_watcher){.context = NULL}, 1, &error),
                &error);
    if (joins) { /* term 1, and a fast-forward to commit 1, with no configuration and the seed 0 */
        static const uint8_t fast_forward[] = {
            1, FETCH_FAST_FORWARD, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0};
        deliver(replica.repl, &(struct envelope){MESSAGE_FETCHED, .from = 2, .address = "b:1"},
                decoder_make(fast_forward, sizeof(fast_forward)));
    }
    run(&replica);
    deliver(replica.repl, envelope, body);
    run(&replica);
    replica_close(&replica);
    fs_close(&fs);
    dev_close(sim_dev(sim));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    read_meta(data, size);
    struct decoder in = decoder_make(data, size);
    envelope_decode(&in, &(struct envelope){.cluster = 0});

    in = decoder_make(data, size);
    const uint8_t choice = decode_u8(&in);
    struct envelope envelope = {(enum message_type)(1 + choice % MESSAGE_FORMAT), .from = 2,
                                .address = "b:1"};
    if (envelope.type >= MESSAGE_APPEND && envelope.type <= MESSAGE_TAKE_OVER)
        read_for_raft(&envelope, in);
    else
        act_on(choice & JOINER, &envelope, in);
    return 0;
}
