/* Using a store that a fuzzer has edited, through the engine and fsck. */
#include "tests/fuzz/specimen.h"

#include "fs/file.h"
#include "fs/xattr.h"
#include "fsck/fsck.h"

#include <sys/stat.h>

enum {
    NAMES_MAX = 16, /* the tree may now have a cycle */
    TRIES_MAX = 100000
};

struct tour {
    struct fs fs;
    uint32_t count;
    uint32_t at;
    uint32_t tries;
    uint64_t goal;
    struct {
        uint64_t dir;
        uint64_t ino;
        char name[DIR_NAME_BYTES_MAX + 1];
    } names[NAMES_MAX];
};

static void count_try(struct tour *tour)
{
    if (++tour->tries > TRIES_MAX) {
        (void)fprintf(stderr, "the engine is busy and gets nowhere\n");
        abort();
    }
}

static bool note_name(void *context, const struct dir_entry *entry, uint64_t next)
{
    (void)next;
    struct tour *tour = context;
    if (tour->count == NAMES_MAX)
        return false;
    tour->names[tour->count].dir = tour->names[tour->at].ino;
    tour->names[tour->count].ino = entry->ino;
    memcpy(tour->names[tour->count++].name, entry->name.bytes, entry->name.length);
    return true;
}

static int read_inode(const struct fs_call *call, void *context)
{
    struct tour *tour = context;
    struct inode inode;
    count_try(tour);
    int rc = inode_load(call, tour->names[tour->at].ino, &inode);
    if (rc < 0 || S_ISDIR(inode.mode))
        return rc ?: fs_list(call, &inode, DIR_FIRST_HASH, note_name, tour);
    uint8_t data[20 * BLOCK_BYTES];
    struct buffer out = {0};
    rc = fs_read(call, &inode, 0, data, &(uint64_t){sizeof(data)});
    rc = rc ?: fs_list_xattrs(call, &inode, true, &out);
    rc = rc ?: fs_seek(call, &inode, true, &(uint64_t){0});
    rc = rc ?: fs_get_xattr(call, &inode, "user.a", &out);
    buffer_free(&out);
    return rc;
}

static int change_inode(const struct fs_call *call, void *context)
{
    struct tour *tour = context;
    const struct place place = {tour->names[tour->at].dir, name_of(tour->names[tour->at].name)};
    struct inode inode;
    count_try(tour);
    int rc = fs_lookup(call, place, &inode);
    if (rc < 0 || S_ISDIR(inode.mode))
        return rc ?: fs_rename(call, place, (struct place){INODE_ROOT, name_of("moved")}, 0);
    if (!S_ISREG(inode.mode))
        return fs_remove(call, place, false);
    rc = fs_write(call, &inode, 10, "changed", 7);
    rc = rc ?: fs_set_xattr(call, &inode, "user.b", "new", 3, 0);
    rc = rc ?: fs_allocate(call, &inode, 0, 2 * MIB, 1);
    return rc ?: fs_truncate(call, &inode, 5000);
}

static int attempt_checkpoint(void *context)
{
    struct tour *tour = context;
    count_try(tour);
    return fs_checkpoint(&tour->fs, &tour->goal);
}

static void require_answer(int rc)
{
    if (rc == -EDEADLK) {
        (void)fprintf(stderr, "a call waits for ever\n");
        abort();
    }
}

void specimen_exercise(struct specimen *specimen)
{
    struct error error = {""};
    struct fsck_result result;
    const int rc = fsck_run(sim_dev(specimen->sim), &(struct fsck_options){0}, &result, &error);
    assert(rc == 0 || error.text[0] != '\0');

    struct tour tour = {.count = 1, .names[0].ino = INODE_ROOT};
    struct fs_call call = {.txn = NULL};
    if (rig_open(&tour.fs, specimen->sim, &error) == 0) {
        for (tour.at = 0; tour.at < tour.count; tour.at++)
            require_answer(fs_wait_call(&tour.fs, &call, read_inode, &tour));
        for (tour.at = tour.count - 1; tour.at > 0; tour.at--)
            require_answer(fs_wait_call(&tour.fs, &call, change_inode, &tour));
        if (!engine_is_replica(&tour.fs.engine)) /* that would wait for its cluster */
            require_answer(fs_wait(&tour.fs, attempt_checkpoint, &tour));
        fs_close(&tour.fs);
    }
    dev_close(sim_dev(specimen->sim));
}
