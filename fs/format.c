#include "fs/format.h"

#include "base/checksum.h"
#include "base/units.h"
#include "fs/fs.h"

#include <errno.h>
#include <stdio.h>

enum {
    ZERO_BLOCKS = 1024,
    LOG_SHARE = 16
};

#define LOG_BYTES_USUAL_MAX (256 * MIB)
#define MEMORY_BYTES (16 * MIB)

uint64_t format_default_log_blocks(uint64_t blocks)
{
    return max_u64(FORMAT_LOG_BYTES_MIN / BLOCK_BYTES,
                   min_u64(blocks / LOG_SHARE, LOG_BYTES_USUAL_MAX / BLOCK_BYTES));
}

int format_check(const struct format_options *options, struct error *error)
{
    char given[UNITS_TEXT_MAX];
    char least[UNITS_TEXT_MAX];
    if (options->blocks < FORMAT_DEVICE_BYTES_MIN / BLOCK_BYTES)
        return error_set(error, -EINVAL, "%s is too small for a store, which takes at least %s",
                         units_format_bytes(options->blocks * BLOCK_BYTES, given),
                         units_format_bytes(FORMAT_DEVICE_BYTES_MIN, least));
    if (options->blocks > SUPER_BLOCKS_MAX)
        return error_set(error, -EINVAL, "a store takes at most %s",
                         units_format_bytes(SUPER_BLOCKS_MAX * BLOCK_BYTES, given));
    if (options->log_blocks < SUPER_LOG_BLOCKS_MIN || options->log_blocks > options->blocks / 2)
        return error_set(error, -EINVAL,
                         "a log of %s will not do: it takes from %s to half of the store",
                         units_format_bytes(options->log_blocks * BLOCK_BYTES, given),
                         units_format_bytes(FORMAT_LOG_BYTES_MIN, least));
    if (options->label && strlen(options->label) > FORMAT_LABEL_MAX)
        return error_set(error, -EINVAL, "the label is too long: it takes at most %d bytes",
                         FORMAT_LABEL_MAX);
    return 0;
}

/* Erases any old superblocks, and writes the whole log once: a host file system takes twice as
 * long over a synchronous write to a place that has never been written. */
static int write_zeros(struct volume *volume, const struct format_options *options)
{
    const uint64_t total = SUPER_LOG_FIRST_BLOCK + options->log_blocks;
    int rc = 0;
    for (uint64_t done = 0; rc == 0 && done < total;) {
        uint64_t blocks[ZERO_BLOCKS];
        const uint32_t count = (uint32_t)min_u64(ZERO_BLOCKS, total - done);
        for (uint32_t i = 0; i < count; i++)
            blocks[i] = done++;
        struct transfer *transfer = transfer_new(volume, blocks, count);
        if (!transfer)
            return -ENOMEM;
        memset(transfer->data, 0, (size_t)count * BLOCK_BYTES);
        rc = transfer_run(transfer, DEV_WRITE);
        transfer_free(transfer);
        if (options->progress)
            options->progress(options->context, done, total);
    }
    return rc < 0 ? rc : transfer_flush(volume);
}

static int write_super(struct volume *volume, const struct format_options *options)
{
    struct super super = {
        .version = SUPER_VERSION,
        .incompat = options->format == 1 ? 0 : SUPER_INCOMPAT_NEWEST,
        .seed = options->seed,
        .name_seed = checksum(&options->seed, sizeof(options->seed), 0),
        .blocks = options->blocks,
        .log_blocks = options->log_blocks,
        .totals.next_id = INODE_ROOT,
        .free_blocks = options->blocks - SUPER_LOG_FIRST_BLOCK - options->log_blocks,
        .segments = 1,
    };
    memcpy(super.uuid, options->uuid, sizeof(super.uuid));
    (void)snprintf(super.label, sizeof(super.label), "%s", options->label ? options->label : "");
    return super_write(volume, &super);
}

static int make_root(const struct fs_call *call, void *context)
{
    (void)context;
    return fs_make_root(call);
}

int format_device(struct dev *dev, const struct format_options *options, struct error *error)
{
    int rc = format_check(options, error);
    if (rc < 0)
        return rc;
    struct volume volume = {.dev = dev};
    rc = write_zeros(&volume, options);
    if (rc == 0)
        rc = write_super(&volume, options);
    if (rc < 0)
        return error_system(error, rc, "cannot write the store");

    const struct settings settings = {.recovery = RECOVERY_LAZY, .memory_bytes = MEMORY_BYTES};
    struct fs_call call = {.now = options->now, .uid = options->uid, .gid = options->gid};
    struct fs fs;
    rc = fs_open(&fs, dev, &settings, &(struct engine_start){.nonce = options->seed}, error);
    if (rc < 0)
        return rc;
    rc = fs_wait_call(&fs, &call, make_root, NULL);
    if (rc == 0)
        rc = fs_wait_checkpoint(&fs);
    if (rc < 0)
        error_system(error, engine_failure(&fs.engine) ? engine_failure(&fs.engine) : rc,
                     "cannot write the root directory");
    fs_close(&fs);
    return rc;
}
