/* An input is read as a note, and as the body of a message to a member that has just started: the
 * founder, or one that joins. Its first byte chooses the member and the type.
 *
 * Only a holder of the key can send a message, and Raft trusts what its peers say. So Raft's own
 * are decoded and no more; the rest are acted on. */
#include "fs/replica.h"
#include "repl/wire.h"
#include "tests/sim/rig.h"

enum {
    TURNS = 40,
    JOINER = 0x80
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void open_roster(const struct roster *roster)
{
    struct raft_configuration members;
    (void)roster_open(roster, &members);
    raft_configuration_close(&members);
}

/* Whatever is accepted is written back as something that is accepted, and means the same. */
static void read_note(const uint8_t *data, size_t size)
{
    struct standing standing = {.gap_count = 0};
    struct note note;
    uint8_t bytes[2][SUPER_RAFT_BYTES_MAX];
    if (size > SUPER_RAFT_BYTES_MAX || !note_decode(data, (uint32_t)size, &note, &standing))
        return;
    open_roster(&standing.mark.roster);
    const uint32_t length = note_encode(&note, &standing, bytes[0]);
    if (!note_decode(bytes[0], length, &note, &standing) ||
        note_encode(&note, &standing, bytes[1]) != length ||
        memcmp(bytes[0], bytes[1], length) != 0)
        abort();
}

static void read_for_raft(const struct envelope *envelope, struct decoder in)
{
    struct raft_message message;
    const bool usable = wire_decode(envelope, &in, &message);
    if (message.type != RAFT_APPEND_ENTRIES)
        return;
    struct mark mark = {.index = 0};
    for (uint32_t i = 0; usable && i < message.append_entries.n_entries; i++) {
        const struct raft_entry *entry = &message.append_entries.entries[i];
        mark_advance(&mark, (enum entry_kind)entry->type, entry->term, entry->buf.base,
                     entry->buf.len);
        open_roster(&mark.roster);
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
    envelope->cluster = max_u64(repl->ballot.cluster, 1);
    envelope_encode(&out, envelope);
    if (envelope->type == MESSAGE_FETCHED)
        encode_varint(&out, repl->fetcher.serial);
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
    struct ballot ballot;
    struct replica replica;
    struct error error;
    rig_require(rig_open(&fs, sim, &error), &error);
    rig_require(ballot_read(&fs.engine.volume, &ballot, &error), &error);
    rig_require(replica_open(&replica, &fs, &ballot, &net,
                             &(struct replica_watcher){.context = NULL}, 1, &error),
                &error);
    if (joins) { /* term 1, and a leap to commit 1, with no roster and the seed 0 */
        static const uint8_t leap[] = {1, FETCH_LEAP, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0};
        deliver(replica.repl, &(struct envelope){MESSAGE_FETCHED, .from = 2, .address = "b:1"},
                decoder_make(leap, sizeof(leap)));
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
    read_note(data, size);
    struct decoder in = decoder_make(data, size);
    envelope_decode(&in, &(struct envelope){.cluster = 0});

    in = decoder_make(data, size);
    const uint8_t choice = decode_u8(&in);
    struct envelope envelope = {(enum message_type)(choice % 16), .from = 2, .address = "b:1"};
    if (envelope.type >= MESSAGE_APPEND && envelope.type <= MESSAGE_TAKE_OVER)
        read_for_raft(&envelope, in);
    else
        act_on(choice & JOINER, &envelope, in);
    return 0;
}
