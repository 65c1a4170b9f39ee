/* A batch, as the ioctl hands it over. The input first describes a well-formed one, and its rest
 * edits that. Whatever it does, it must stay beneath its directory and leave the store clean. */
#include "tests/fuzz/specimen.h"

#include "fs/batch.h"
#include "fsck/fsck.h"
#include "lapsefs_ioctl.h"

enum {
    OPS_MAX = 6,
    PATH_BYTES = 8,
    DATA_BYTES = 64
};

struct payload {
    struct lapsefs_ioc_batch header;
    struct lapsefs_ioc_op ops[OPS_MAX];
    char paths[OPS_MAX][PATH_BYTES];
    uint8_t data[DATA_BYTES];
};

struct trial {
    struct batch batch;
    uint64_t root;
    uint64_t first_outside; /* the inodes from here to `first_new` were made outside `root` */
    uint64_t first_new;
    uint8_t *reply;
};

static void describe(struct decoder *input, struct payload *payload)
{
    *payload = (struct payload){.header.count = decode_u8(input) % (OPS_MAX + 1), .data = {1}};
    for (uint32_t i = 0; i < payload->header.count; i++) {
        const uint8_t choice = decode_u8(input);
        payload->ops[i] = (struct lapsefs_ioc_op){
            .code = 1 + choice % LAPSEFS_OP_RENAME,
            .flags = choice < 192 ? 0 : 1U << choice % 3,
            .path_at = offsetof(struct payload, paths) + (size_t)i * PATH_BYTES,
            .target_at = offsetof(struct payload, paths),
            .offset = (UINT64_C(1) << decode_u8(input) % 64) - 1,
            .data_at = offsetof(struct payload, data),
            .length = sizeof(int64_t),
        };
        for (uint32_t at = 0, bits = decode_u16(input); bits > 0; bits /= 8)
            payload->paths[i][at++] = "/fdlu..n"[bits % 8];
    }
}

static enum fs_membership in_group(void *context, uint32_t gid)
{
    (void)context;
    return (enum fs_membership)(gid % 3);
}

static bool has_power(void *context, enum fs_power power)
{
    return *(const uint8_t *)context >> power & 1;
}

static int get_umask(void *context)
{
    return *(const uint8_t *)context;
}

static uint64_t get_size_limit(void *context)
{
    return *(const uint8_t *)context & 8 ? MIB : UINT64_MAX;
}

static int check_inside(void *context, const struct txn_change *change)
{
    const struct trial *trial = context;
    const uint64_t ino = key_object(change->key);
    if (ino == INODE_ROOT || (ino >= trial->first_outside && ino < trial->first_new)) {
        (void)fprintf(stderr, "a batch changed something outside its directory\n");
        abort();
    }
    return 0;
}

static int run(const struct fs_call *call, void *context)
{
    struct trial *trial = context;
    memcpy(trial->reply, trial->batch.bytes, trial->batch.size);
    const int rc = batch_run(call, trial->root, &trial->batch, trial->reply);
    return rc ?: txn_each_change(call->txn, TXN_IN_STEP, check_inside, trial);
}

static void apply(struct trial *trial, uint8_t caller)
{
    const struct specimen specimen = specimen_take();
    const struct fs_identity identity = {in_group, has_power, get_umask, get_size_limit, &caller};
    struct fs_call call = {.uid = caller / 128, .gid = caller / 128, .identity = &identity};
    struct error error;
    struct fs fs;
    rig_require(rig_open(&fs, specimen.sim, &error), &error);
    const uint64_t seq = fs.engine.wal.totals.seq;
    trial->root = specimen.inner_dir;
    trial->first_outside = specimen.first_outside;
    trial->first_new = fs.engine.next_id;
    const bool changed = fs_wait_call(&fs, &call, run, trial) == 0 && trial->batch.changes &&
                         fs.engine.wal.totals.seq > seq && rig_sync(&fs) == 0;
    fs_close(&fs);

    struct fsck_result result;
    if (changed &&
        (fsck_run(sim_dev(specimen.sim), &(struct fsck_options){0}, &result, &error) < 0 ||
         result.found.total > 0)) {
        (void)fprintf(stderr, "a batch left a store that fsck finds fault with\n");
        abort();
    }
    dev_close(sim_dev(specimen.sim));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct decoder input = decoder_make(data, size);
    const uint8_t caller = decode_u8(&input);
    struct payload payload;
    describe(&input, &payload);
    const size_t cut = decoder_left(&input) % 4 == 3 ? decode_u16(&input) % sizeof(payload) : 0;
    specimen_edit(&input, (uint8_t *)&payload, sizeof(payload));

    /* On the heap, and no longer than it says, so that reading past its end is caught. */
    const size_t bytes_size = sizeof(payload) - cut;
    uint8_t *bytes = malloc(bytes_size);
    struct trial trial = {.reply = malloc(bytes_size)};
    if (!bytes || !trial.reply)
        abort();
    memcpy(bytes, &payload, bytes_size);
    if (batch_parse(bytes, bytes_size, &trial.batch) == 0)
        apply(&trial, caller);
    free(trial.reply);
    free(bytes);
    return 0;
}
