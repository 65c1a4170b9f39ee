/* mkfs.lapsefs. Every check comes before the first change, so a refusal leaves the device as it
 * was. */
#include "base/progress.h"
#include "base/units.h"
#include "dev/real/file.h"
#include "dev/real/loop.h"
#include "fs/format.h"
#include "mkfs/arguments.h"
#include "mkfs/image.h"
#include "mkfs/signature.h"

#include <assert.h>
#include <err.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

/* Fills in the options for a store of `bytes`, and checks them. */
static int plan(const struct arguments *arguments, uint64_t bytes, struct format_options *options,
                struct error *error)
{
    const uint64_t blocks = bytes / BLOCK_BYTES;
    *options = (struct format_options){
        .label = arguments->label,
        .blocks = blocks,
        .log_blocks = arguments->log_bytes ? div_round_up(arguments->log_bytes, BLOCK_BYTES)
                                           : format_default_log_blocks(blocks),
        .uid = geteuid(),
        .gid = getegid(),
    };
    memcpy(options->uuid, arguments->uuid, sizeof(options->uuid));
    (void)clock_gettime(CLOCK_REALTIME, &options->now);
    if (getrandom(&options->seed, sizeof(options->seed), 0) != sizeof(options->seed))
        return error_system(error, -errno, "cannot get random numbers");
    struct error reason;
    const int result = format_check(options, &reason);
    return result < 0 ? error_set(error, result, "%s: %s", arguments->device, reason.text) : 0;
}

static int check_device(const struct arguments *arguments, const struct claim *claim,
                        uint64_t device_bytes, struct error *error)
{
    const char *path = arguments->device;
    char loop[PATH_MAX];
    char size[UNITS_TEXT_MAX];
    if (!claim->block_device && loop_find_busy(claim->fd, loop))
        return error_set(error, -EBUSY, "%s is busy: it is in use through %s; unmount that first",
                         path, loop);
    if (claim->block_device && arguments->bytes > device_bytes)
        return error_set(error, -ENOSPC, "%s has only %s; leave out -s to use all of it", path,
                         units_format_bytes(device_bytes, size));
    if (!claim->block_device && device_bytes == 0 && arguments->bytes == 0)
        return error_set(error, -EINVAL, "%s is empty; use -s SIZE to give it a size", path);
    return arguments->force ? 0 : signature_check_blank(claim, path, device_bytes, error);
}

/* `old_bytes` becomes the length of what is left of the old content. */
static int prepare_image(const struct arguments *arguments, int fd, uint64_t bytes,
                         uint64_t *old_bytes, struct error *error)
{
    assert(*old_bytes > 0 || arguments->bytes > 0);
    const char *path = arguments->device;
    const bool remake = *old_bytes == 0 || image_must_be_remade(fd);
    int result = remake ? image_empty(fd, path, error) : 0;
    if (result == 0 && (remake || arguments->bytes))
        result = image_resize(fd, path, bytes, error);
    if (result < 0)
        return result;
    *old_bytes = remake ? 0 : min_u64(*old_bytes, bytes);
    image_warn_if_unreserved(fd, path);
    return image_sync(fd, path, error);
}

/* Leaves the claimed device ready for the store that `options` describe. */
static int prepare(const struct arguments *arguments, const struct claim *claim,
                   struct format_options *options, struct error *error)
{
    const char *path = arguments->device;
    uint64_t old_bytes = 0;
    int result = claim_bytes(claim, &old_bytes);
    if (result < 0)
        return error_system(error, result, "cannot find the size of %s", path);
    const uint64_t bytes = arguments->bytes ? arguments->bytes : old_bytes;
    result = check_device(arguments, claim, old_bytes, error);
    if (result == 0)
        result = plan(arguments, bytes, options, error);

    if (result == 0 && !claim->block_device)
        result = prepare_image(arguments, claim->fd, bytes, &old_bytes, error);
    if (result == 0 && arguments->force)
        result = signature_wipe(claim, path, old_bytes, error);
    return result;
}

static void show_progress(void *progress, uint64_t done, uint64_t total)
{
    progress_update(progress, done, total);
}

static int write_store(const struct arguments *arguments, struct claim *claim,
                       struct format_options options, struct error *error)
{
    struct dev *dev = NULL;
    int result = dev_file_adopt(claim, arguments->device, &dev, error);
    if (result < 0)
        return result;
    struct progress progress;
    progress_start(&progress, "Formatting");
    options.format = arguments->format;
    options.progress = arguments->quiet ? NULL : show_progress;
    options.context = &progress;
    struct error reason;
    result = format_device(dev, &options, &reason);
    progress_clear(&progress);
    dev_close(dev);
    return result < 0 ? error_set(error, result, "%s: %s", arguments->device, reason.text) : 0;
}

static int make_store(const struct arguments *arguments, struct format_options *options,
                      struct error *error)
{
    const char *path = arguments->device;
    const bool absent = access(path, F_OK) < 0 && errno == ENOENT;
    if (absent && arguments->bytes == 0)
        return error_set(error, -ENOENT, "%s does not exist; use -s SIZE to create an image", path);
    int result = absent ? plan(arguments, arguments->bytes, options, error) : 0;
    if (result == 0 && absent)
        result = image_create(path, error);
    if (result < 0)
        return result;

    struct claim claim;
    result = claim_take(path, 0, &claim, error);
    if (result == 0)
        result = prepare(arguments, &claim, options, error);
    if (result == 0)
        result = write_store(arguments, &claim, *options, error);
    /* If the new image is busy or has content, another mkfs took it first: do not remove it. */
    if (result < 0 && absent && result != -EBUSY && result != -EEXIST)
        (void)unlink(path);
    claim_release(&claim);
    return result;
}

static void print_summary(const char *path, const struct format_options *options)
{
    char size[UNITS_TEXT_MAX];
    char uuid[UUID_STR_LEN];
    uuid_unparse_lower(options->uuid, uuid);
    (void)printf("Made a lapsefs store on %s\n", path);
    (void)printf("  size   %s\n", units_format_bytes(options->blocks * BLOCK_BYTES, size));
    (void)printf("  log    %s\n", units_format_bytes(options->log_blocks * BLOCK_BYTES, size));
    if (options->label[0])
        (void)printf("  label  %s\n", options->label);
    (void)printf("  uuid   %s\n", uuid);
}

int main(int argc, char **argv)
{
    struct arguments arguments;
    arguments_parse(argc, argv, &arguments);
    /* A limit on file sizes should give an error and a clean-up, not a core dump. */
    (void)signal(SIGXFSZ, SIG_IGN);

    struct format_options options = {.label = ""};
    struct error error;
    if (make_store(&arguments, &options, &error) < 0) {
        warnx("%s", error.text);
        return EXIT_FAILURE;
    }
    if (!arguments.quiet)
        print_summary(arguments.device, &options);
    return EXIT_SUCCESS;
}
