#include "tests/fuzz/specimen.h"

#include "base/checksum.h"
#include "fs/file.h"
#include "fs/xattr.h"

#include <sys/stat.h>

enum {
    SPILLED_VALUES = 34
};

static const uint8_t content[17 * BLOCK_BYTES] = {1, 2, 3};

static int make(const struct fs_call *call, uint64_t dir, const char *name, struct fs_new new,
                struct inode *inode)
{
    return fs_make(call, (struct place){dir, name_of(name)}, &new, inode);
}

static int make_names(const struct fs_call *call, void *context)
{
    struct inode inode;
    int rc = make(call, INODE_ROOT, "inner", (struct fs_new){.mode = S_IFDIR | 01777}, &inode);
    const uint64_t dir = *(uint64_t *)context = inode.ino;
    rc = rc ?: make(call, dir, "d", (struct fs_new){.mode = S_IFDIR | 0777}, &inode);
    rc = rc ?: make(call, dir, "u", (struct fs_new){S_IFLNK | 0777, .target = "d/../.."}, &inode);
    rc = rc ?: make(call, dir, "l", (struct fs_new){S_IFLNK | 0777, .target = "d/../f"}, &inode);
    rc = rc ?: make(call, dir, "f", (struct fs_new){.mode = S_IFREG | 06777}, &inode);
    rc = rc ?: fs_write(call, &inode, 0, content, sizeof(content));
    rc = rc ?: fs_allocate(call, &inode, 0, MIB, 2 * (uint64_t)BLOCK_BYTES);
    return rc ?: fs_set_xattr(call, &inode, "user.a", content, 9, 0);
}

/* Values just short of a block stay in the records, which are then too many for the ring. */
static int make_spill(const struct fs_call *call, void *context)
{
    (void)context;
    struct inode inode;
    int rc = make(call, INODE_ROOT, "spilled", (struct fs_new){.mode = S_IFREG | 0666}, &inode);
    rc = rc ?: fs_allocate(call, &inode, 0, MIB, BLOCK_BYTES);
    for (uint64_t i = 0; i < SPILLED_VALUES; i++)
        rc = rc ?: fs_write(call, &inode, i * BLOCK_BYTES, content, BLOCK_BYTES - 1);
    return rc;
}

static int make_small_changes(const struct fs_call *call, void *context)
{
    const struct place place = {INODE_ROOT, name_of(context)};
    struct inode inode;
    int rc = fs_make(call, place, &(struct fs_new){.mode = S_IFREG | 0666}, &inode);
    rc = rc ?: fs_write(call, &inode, 0, content, 30);
    rc = rc ?: fs_allocate(call, &inode, 0, BLOCK_BYTES, BLOCK_BYTES);
    return rc ?: place.name.length > 1 ? fs_remove(call, place, false) : 0;
}

static int attempt_index(void *context)
{
    struct ckpt *ckpt = context;
    ckpt->checkpoint_wanted = ckpt->wal->indexed < ckpt->wal->head;
    return ckpt->checkpoint_wanted ? -E_WAIT : 0;
}

/* It has an image, records that are indexed, and a tail that is not. The tail has a run that an
 * empty group ends, and one that has no parity yet. */
static struct specimen build(void)
{
    struct specimen specimen = {.sim = rig_format(RIG_BLOCKS, RIG_LOG_BLOCKS, 1)};
    struct fs_call call = {.txn = NULL};
    struct error error = {"a call failed"};
    struct fs fs;
    int rc = rig_open(&fs, specimen.sim, &error);
    rc = rc ?: fs_wait_call(&fs, &call, make_names, &specimen.inner_dir);
    specimen.first_outside = fs.engine.next_id;
    rc = rc ?: fs_wait_checkpoint(&fs);
    rc = rc ?: fs_wait_call(&fs, &call, make_small_changes, (char[]){"a"});
    rc = rc ?: fs_wait(&fs, attempt_index, &fs.engine.ckpt);
    rc = rc ?: fs_wait_call(&fs, &call, make_small_changes, (char[]){"gone"});
    rc = rc ?: rig_sync(&fs);
    rc = rc ?: fs_wait_flush(&fs);
    rc = rc ?: fs_wait_call(&fs, &call, make_spill, NULL);
    rig_require(rc ?: rig_sync(&fs), &error);
    assert(fs.engine.wal.carried > 0);
    specimen.log_end = fs.engine.wal.head;
    fs_close(&fs);
    specimen.volume.dev = sim_dev(specimen.sim);
    rig_require(super_read(&specimen.volume, &specimen.super, &(bool){false}, &error), &error);
    return specimen;
}

struct specimen specimen_take(void)
{
    static struct specimen original;
    if (!original.sim)
        original = build();
    struct specimen copy = original;
    copy.sim = sim_clone(original.sim, SIM_POWER_CUT_KEEP_ALL, 1);
    copy.volume.dev = sim_dev(copy.sim);
    return copy;
}

void specimen_edit(struct decoder *input, uint8_t *bytes, size_t size)
{
    while (decoder_left(input) > 0) {
        const size_t at = decode_u16(input) % size;
        const uint8_t how = decode_u8(input);
        const uint8_t value = decode_u8(input);
        if (how & 1)
            bytes[at] += (uint8_t)(value % 9 - 4);
        else
            memset(bytes + at, value, min_u64(how & 2 ? 1 + how / 32 : 1, size - at));
    }
}

void specimen_set_root(struct specimen *specimen, struct btree_ref *root, const uint8_t *node)
{
    sim_poke(specimen->sim, root->blocks[0], node);
    sim_poke(specimen->sim, root->blocks[1], node);
    root->checksum = checksum(node, BLOCK_BYTES, specimen->super.seed);
    if (super_write(&specimen->volume, &specimen->super) < 0)
        abort();
}
