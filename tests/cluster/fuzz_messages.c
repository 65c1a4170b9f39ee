/* An input is read as Raft metadata, and as the body of a message to a member that has just
 * started: the founder, or one that joins. Its first byte chooses the member and the type.
 *
 * Only a holder of the key can send a message, and Raft trusts what its peers say. So Raft's own
 * are decoded and no more; the rest are acted on. */
#include "repl/catchup/fetch.h"
#include "repl/consensus/wire.h"
#include "repl/log/config.h"
#include "repl/member.h"
#include "tests/cluster/solo.h"

#include <errno.h>

enum {
    JOINER = 0x80
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* libraft may refuse what is well formed: two members with one id, say. */
static void open_config(const struct config *config)
{
    struct raft_configuration members;
    const int rc = config_open(config, &members);
    if (rc != 0 && (rc != -EBADMSG || members.n != 0))
        abort();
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

/* The same for an envelope. */
static void read_envelope(const uint8_t *data, size_t size)
{
    struct decoder in = decoder_make(data, size);
    struct envelope envelope = {.cluster = 0};
    if (!envelope_decode(&in, &envelope))
        return;
    uint8_t bytes[ENVELOPE_BYTES_MAX];
    struct encoder out = encoder_make(bytes, sizeof(bytes));
    envelope_encode(&out, &envelope);
    struct envelope again = {.cluster = 0};
    in = decoder_make(bytes, (size_t)(out.at - bytes));
    if (!envelope_decode(&in, &again) || !decoder_done(&in) || again.type != envelope.type ||
        again.from != envelope.from || strcmp(again.address, envelope.address) != 0)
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

static struct sim *make_member(bool joins)
{
    static struct sim *made[2];
    if (!made[joins])
        made[joins] = solo_enrol(joins ? "b:1" : NULL);
    return sim_clone(made[joins], SIM_PROCESS_KILL, 1);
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
    if (buffer_append(&message, front, (size_t)(out.at - front)) < 0 ||
        buffer_append(&message, body.at, decoder_left(&body)) < 0)
        abort();
    repl_receive(repl, message.bytes, message.size);
    buffer_free(&message);
}

/* Only then does a joiner know its cluster, and take a part of the store. */
static void fast_forward(struct solo *solo)
{
    /* In term 1, to commit 1, with no configuration and the seed 0. */
    static const uint8_t body[] = {1, FETCH_FAST_FORWARD, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0};
    deliver(solo->replica.repl, &(struct envelope){MESSAGE_FETCHED, .from = 2, .address = "b:1"},
            decoder_make(body, sizeof(body)));
}

static void act_on(bool joins, struct envelope *envelope, struct decoder body)
{
    struct solo solo;
    solo_open(&solo, make_member(joins));
    if (joins)
        fast_forward(&solo);
    solo_run(&solo);
    /* A member that has not come this far would drop the input unread. */
    const struct repl_status status = repl_status(solo.replica.repl);
    if (engine_failure(&solo.fs.engine) ||
        (joins ? status.index != 1 : status.role != REPL_PRIMARY))
        abort();
    deliver(solo.replica.repl, envelope, body);
    solo_run(&solo);
    repl_check(solo.replica.repl);
    solo_close(&solo);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    read_meta(data, size);
    read_envelope(data, size);

    struct decoder in = decoder_make(data, size);
    const uint8_t choice = decode_u8(&in);
    struct envelope envelope = {(enum message_type)(1 + choice % MESSAGE_FORMAT), .from = 2,
                                .address = "b:1"};
    if (envelope.type >= MESSAGE_APPEND && envelope.type <= MESSAGE_TAKE_OVER)
        read_for_raft(&envelope, in);
    else
        act_on(choice & JOINER, &envelope, in);
    return 0;
}
