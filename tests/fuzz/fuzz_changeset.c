/* Change sets. What is accepted must come out again as the same set, and be fit to commit. */
#include "changeset/codec.h"
#include "tests/fuzz/specimen.h"

#include <errno.h>

struct trial {
    struct txn *txn;
    struct retry_state retry;
    struct buffer bytes;
};

/* So that short inputs reach every kind of item, the first byte of each is folded onto a type. */
static void fold_types(uint8_t *bytes, size_t size)
{
    static const uint8_t types[] = {RECORD_PUT,   RECORD_PATCH, RECORD_DELETE, RECORD_RESERVE,
                                    CHANGE_WRITE, CHANGE_READ,  CHANGE_WRITE,  CHANGE_SNAPSHOT};
    struct decoder in = decoder_make(bytes, size);
    struct change change;
    do {
        const size_t at = size - decoder_left(&in);
        if (at < size && bytes[at] < 192)
            bytes[at] = types[bytes[at] % ARRAY_COUNT(types)];
    } while (change_decode(&in, &change));
}

static void require_success(int rc)
{
    assert(rc == 0);
}

/* Any error may answer a forged change set, but not a wait that nothing would end. */
static int await_answer(struct fs *fs, int (*attempt)(void *context), struct trial *trial)
{
    const int rc = fs_wait(fs, attempt, trial);
    assert(rc != -EDEADLK);
    return rc;
}

static int attempt_import(void *context)
{
    struct trial *trial = context;
    (void)txn_step_begin(trial->txn, &trial->retry, 0);
    return txn_step_end(
        trial->txn, txn_import(trial->txn, decoder_make(trial->bytes.bytes, trial->bytes.size)));
}

static int attempt_prepare(void *context)
{
    struct trial *trial = context;
    return txn_prepare(trial->txn, &trial->retry);
}

/* Imports its bytes into a new transaction, and replaces them by what that exports. */
static bool pass_through(struct fs *fs, struct trial *trial)
{
    txn_end(trial->txn);
    trial->txn = txn_begin(&fs->engine, 0);
    if (await_answer(fs, attempt_import, trial) < 0)
        return false;
    trial->bytes.size = 0;
    const int rc = txn_export(trial->txn, &trial->bytes, SIZE_MAX);
    assert(rc == 0);
    return true;
}

static void try_change_set(struct fs *fs, struct trial *trial)
{
    if (!pass_through(fs, trial))
        return;
    struct buffer first = {0};
    require_success(buffer_append(&first, trial->bytes.bytes, trial->bytes.size));
    const bool is_accepted = pass_through(fs, trial);
    assert(is_accepted && first.size == trial->bytes.size);
    assert(memcmp(first.bytes, trial->bytes.bytes, first.size) == 0);
    first.size = 0;
    const int rc = txn_export(trial->txn, &first, trial->bytes.size - 1);
    assert(rc == -E2BIG && first.size < trial->bytes.size);
    buffer_free(&first);
    (void)await_answer(fs, attempt_prepare, trial);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct specimen specimen = specimen_take();
    struct fs fs;
    struct error error;
    rig_require(rig_open(&fs, specimen.sim, &error), &error);

    struct trial trial = {.txn = NULL};
    const struct change snapshot = {CHANGE_SNAPSHOT, .seq = fs.engine.wal.totals.seq};
    require_success(change_encode(&trial.bytes, SIZE_MAX, &snapshot));
    const size_t start = trial.bytes.size;
    require_success(buffer_append(&trial.bytes, data, size));
    fold_types(trial.bytes.bytes + start, size);
    try_change_set(&fs, &trial);

    txn_end(trial.txn);
    buffer_free(&trial.bytes);
    fs_close(&fs);
    dev_close(sim_dev(specimen.sim));
    return 0;
}
