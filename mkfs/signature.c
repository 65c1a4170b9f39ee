#include "mkfs/signature.h"

#include "base/key.h"
#include "base/progress.h"
#include "base/util.h"

#include <blkid/blkid.h>
#include <errno.h>
#include <linux/fs.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum {
    CONTENT_TEXT_MAX = 128
};

static const char STORE_MAGIC[8] = "LAPSEFS";
static const uint64_t STORE_MAGIC_BLOCKS[] = {0, 1, 64, 65};

static blkid_probe open_probe(int fd, uint64_t bytes)
{
    blkid_probe probe = blkid_new_probe();
    if (!probe)
        return NULL;
    if (blkid_probe_set_device(probe, fd, 0, (blkid_loff_t)bytes) != 0) {
        blkid_free_probe(probe);
        return NULL;
    }
    /* A damaged signature counts too: it may be all that a repair tool needs. */
    blkid_probe_enable_superblocks(probe, 1);
    blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_TYPE | BLKID_SUBLKS_USAGE |
                                                 BLKID_SUBLKS_MAGIC | BLKID_SUBLKS_BADCSUM);
    blkid_probe_enable_partitions(probe, 1);
    blkid_probe_set_partitions_flags(probe, BLKID_PARTS_MAGIC | BLKID_PARTS_FORCE_GPT);
    return probe;
}

static void describe(blkid_probe probe, char content[CONTENT_TEXT_MAX])
{
    const char *name = "unknown";
    const char *kind = "signature";
    const char *usage = NULL;
    if (blkid_probe_lookup_value(probe, "TYPE", &name, NULL) != 0) {
        (void)blkid_probe_lookup_value(probe, "PTTYPE", &name, NULL);
        kind = "partition table";
    } else if (blkid_probe_lookup_value(probe, "USAGE", &usage, NULL) == 0 &&
               strcmp(usage, "filesystem") == 0) {
        kind = "file system";
    }
    (void)snprintf(content, CONTENT_TEXT_MAX, "%s %s %s", strchr("aeiox", name[0]) ? "an" : "a",
                   name, kind);
}

/* Each of the three searches gives 1 for a find, 0 for none, or a negative errno. */

static int find_foreign(int fd, uint64_t bytes, char content[CONTENT_TEXT_MAX])
{
    blkid_probe probe = open_probe(fd, bytes);
    if (!probe)
        return -EIO;
    const int result = blkid_do_probe(probe);
    if (result == 0)
        describe(probe, content);
    blkid_free_probe(probe);
    return result < 0 ? -EIO : result == 0;
}

static int find_store(int fd)
{
    for (size_t i = 0; i < ARRAY_COUNT(STORE_MAGIC_BLOCKS); i++) {
        char magic[sizeof(STORE_MAGIC)];
        const ssize_t count =
            pread(fd, magic, sizeof(magic), (off_t)(STORE_MAGIC_BLOCKS[i] * BLOCK_BYTES));
        if (count < 0)
            return -errno;
        if (count == sizeof(magic) && memcmp(magic, STORE_MAGIC, sizeof(magic)) == 0)
            return 1;
    }
    return 0;
}

static int find_nonzero(int fd, uint64_t bytes, struct progress *progress)
{
    uint8_t chunk[16 * BLOCK_BYTES];
    for (off_t at = 0; (at = lseek(fd, at, SEEK_DATA)) >= 0;) {
        const ssize_t count = pread(fd, chunk, sizeof(chunk), at);
        if (count <= 0)
            return count < 0 ? -errno : 0;
        if (chunk[0] != 0 || memcmp(chunk, chunk + 1, (size_t)count - 1) != 0)
            return 1;
        at += count;
        progress_update(progress, (uint64_t)at, bytes);
    }
    return errno == ENXIO ? 0 : -errno;
}

int signature_check_blank(const struct claim *claim, const char *path, uint64_t bytes,
                          struct error *error)
{
    if (bytes == 0)
        return 0;
    char foreign[CONTENT_TEXT_MAX];
    const char *content = foreign;
    int found = find_foreign(claim->fd, bytes, foreign);
    if (found == 0) {
        content = "a lapsefs store";
        found = find_store(claim->fd);
    }
    /* A used disk is full of leftovers, but a file with content is more likely a mistyped name. */
    if (found == 0 && !claim->block_device) {
        content = "data";
        struct progress progress;
        progress_start(&progress, "Checking that the image is blank");
        found = find_nonzero(claim->fd, bytes, &progress);
        progress_clear(&progress);
    }
    if (found < 0)
        return error_system(error, found, "cannot tell what %s holds (-f formats it regardless)",
                            path);
    if (found > 0)
        return error_set(error, -EEXIST, "%s already holds %s; use -f to overwrite it", path,
                         content);
    return 0;
}

int signature_wipe(const struct claim *claim, const char *path, uint64_t bytes, struct error *error)
{
    if (bytes == 0)
        return 0;
    blkid_probe probe = open_probe(claim->fd, bytes);
    int result = probe ? 0 : -EIO;
    bool had_partitions = false;
    while (result == 0 && blkid_do_probe(probe) == 0) {
        had_partitions |= blkid_probe_has_value(probe, "PTTYPE");
        result = blkid_do_wipe(probe, 0) == 0 ? 0 : -EIO;
    }
    blkid_free_probe(probe);
    if (result == 0 && fsync(claim->fd) < 0)
        result = -errno;
    if (result < 0)
        return error_system(error, result, "cannot erase the old signatures of %s", path);
    /* The old partitions would be other names for parts of the store. Not every device has any. */
    if (had_partitions && claim->block_device)
        (void)ioctl(claim->fd, BLKRRPART);
    return 0;
}
