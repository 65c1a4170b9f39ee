#include "mount/caller/mounts.h"

#include "base/monotonic.h"
#include "fs/fs.h"
#include "fs/path.h"
#include "mount/caller/caller.h"

#include <errno.h>
#include <fcntl.h>
#include <libmount.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    PROC_PATH_BYTES = 48,
    PID_TEXT_BYTES = 12,
    LIFE_PER_COST = 100, /* so that reading a namespace takes at most a hundredth of the time */
};

#define LIFE_NS (10 * NS_PER_MS)

/* 0 if it cannot be seen. */
static uint64_t namespace_of(const char *process)
{
    char path[PROC_PATH_BYTES];
    char text[PROC_PATH_BYTES] = "";
    (void)snprintf(path, sizeof(path), "/proc/%s/ns/mnt", process);
    const char *number = readlink(path, text, sizeof(text) - 1) > 0 ? strchr(text, '[') : NULL;
    return number ? strtoull(number + 1, NULL, 10) : 0;
}

void mounts_open(struct mounts *mounts, dev_t device)
{
    *mounts = (struct mounts){.device = device,
                              .changes_fd = open("/proc/self/mountinfo", O_RDONLY | O_CLOEXEC),
                              .own.namespace = namespace_of("self")};
}

static void clear_table(struct mount_table *table)
{
    buffer_free(&table->paths);
    idmap_free(&table->covered);
    *table = (struct mount_table){.namespace = table->namespace};
}

void mounts_close(struct mounts *mounts)
{
    if (mounts->device != 0 && mounts->changes_fd >= 0)
        (void)close(mounts->changes_fd);
    mounts_expire(mounts);
}

void mounts_expire(struct mounts *mounts)
{
    clear_table(&mounts->own);
    for (uint32_t i = 0; i < MOUNTS_NAMESPACES; i++)
        clear_table(&mounts->others[i]);
}

/* A mount on the root of another hides all of that one, and one that shows the very directory that
 * it covers hides nothing. */
static int add_path(struct mount_table *table, struct libmnt_fs *parent, struct libmnt_fs *mount)
{
    const char *above = mnt_fs_get_target(parent);
    const char *root = mnt_fs_get_root(parent);
    const char *target = mnt_fs_get_target(mount);
    const size_t length = strcmp(above, "/") == 0 ? 0 : strlen(above);
    if (strncmp(above, target, length) != 0 || target[length] != '/' || !target[length + 1])
        return 0;
    char *path;
    if (asprintf(&path, "%s%s", strcmp(root, "/") == 0 ? "" : root, target + length) < 0)
        return -ENOMEM;
    const bool itself = mnt_fs_get_devno(mount) == mnt_fs_get_devno(parent) &&
                        strcmp(mnt_fs_get_root(mount), path) == 0;
    const int rc = itself ? 0 : buffer_append(&table->paths, path + 1, strlen(path));
    free(path);
    return rc;
}

static uint64_t key_of(int mount_id)
{
    return (uint64_t)(uint32_t)mount_id + 1;
}

/* In linear time, since any user can make a namespace with 100,000 mounts. */
static int add_paths(struct mount_table *table, struct libmnt_table *all, dev_t device)
{
    struct libmnt_iter *mounts = mnt_new_iter(MNT_ITER_FORWARD);
    if (!mounts)
        return -ENOMEM;
    struct idmap ours = {0};
    struct libmnt_fs *mount;
    int rc = 0;
    while (rc == 0 && mnt_table_next_fs(all, mounts, &mount) == 0) {
        if (mnt_fs_get_devno(mount) != device)
            continue;
        struct idmap_slot *slot = idmap_ensure(&ours, key_of(mnt_fs_get_id(mount)));
        if (slot)
            slot->pointer = mount;
        else
            rc = -ENOMEM;
    }
    mnt_reset_iter(mounts, MNT_ITER_FORWARD);
    while (rc == 0 && mnt_table_next_fs(all, mounts, &mount) == 0) {
        const struct idmap_slot *parent = idmap_find(&ours, key_of(mnt_fs_get_parent_id(mount)));
        if (parent)
            rc = add_path(table, parent->pointer, mount);
    }
    idmap_free(&ours);
    mnt_free_iter(mounts);
    return rc;
}

/* The flag is the superblock's, so any mount of the store shows it. */
static void note_read_only(struct mounts *mounts, struct libmnt_table *all)
{
    struct libmnt_fs *mount = mnt_table_find_devno(all, mounts->device, MNT_ITER_BACKWARD);
    const char *options = mount ? mnt_fs_get_fs_options(mount) : NULL;
    if (options)
        mounts->is_read_only = mnt_optstr_get_option(options, "ro", NULL, NULL) == 0;
}

/* A queue's process can have exited, and its namespace must not then pass for one without mounts.
 */
static int error_of_unopened(bool is_own)
{
    if (!is_own && (errno == ENOENT || errno == EINVAL))
        return -ESRCH;
    return errno == ENOMEM ? -ENOMEM : 0;
}

/* libmount looks at no mount point when it is given a stream, so this sends no request. */
static int read_table(struct mounts *mounts, struct mount_table *table, const char *process)
{
    char path[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/%s/mountinfo", process);
    clear_table(table);
    FILE *stream = fopen(path, "re");
    if (!stream)
        return error_of_unopened(table == &mounts->own);
    struct libmnt_table *all = mnt_new_table();
    int rc = all && mnt_table_parse_stream(all, stream, path) == 0 ? 0 : -ENOMEM;
    if (rc == 0) {
        note_read_only(mounts, all);
        rc = add_paths(table, all, mounts->device);
    }
    mnt_unref_table(all);
    (void)fclose(stream);
    return rc;
}

/* A path that leads nowhere is one in a view, or that a commit has just changed. */
static int resolve_paths(struct mount_table *table, struct fs *fs)
{
    while (table->resolved_bytes < table->paths.size) {
        const char *path = (const char *)table->paths.bytes + table->resolved_bytes;
        struct retry_state retry = {0};
        struct resolved resolved;
        struct txn *txn = txn_begin(&fs->engine, TXN_INSTANT | TXN_PLAIN);
        if (!txn)
            return -ENOMEM;
        (void)txn_step_begin(txn, &retry, 0);
        const struct fs_call call = {.txn = txn};
        const int rc = txn_step_end(txn, fs_resolve(&call, INODE_ROOT, path, false, &resolved));
        txn_end(txn);
        if (rc == -E_WAIT || rc == -ENOMEM)
            return rc;
        if (rc == 0 && resolved.inode.ino != 0) {
            struct idmap_slot *slot = idmap_ensure(&table->covered, resolved.inode.ino);
            if (!slot)
                return -ENOMEM;
            slot->number = resolved.place.dir;
        }
        table->resolved_bytes += strlen(path) + 1;
    }
    return 0;
}

static int update_own(struct mounts *mounts)
{
    struct pollfd changes = {mounts->changes_fd, POLLPRI, 0};
    const bool has_changed = mounts->series != SERIES_HAS_LOOKED && poll(&changes, 1, 0) > 0;
    if (mounts->series == SERIES_BEGUN)
        mounts->series = SERIES_HAS_LOOKED;
    if (!has_changed && mounts->own.expires_ns != 0)
        return 0;
    const int rc = read_table(mounts, &mounts->own, "self");
    mounts->own.expires_ns = rc == 0 ? UINT64_MAX : 0;
    return rc;
}

bool mounts_is_read_only(struct mounts *mounts)
{
    (void)update_own(mounts);
    return mounts->is_read_only;
}

static int update_other(struct mounts *mounts, struct mount_table *table, pid_t pid,
                        uint64_t now_ns)
{
    if (now_ns < table->expires_ns || table->resolved_bytes < table->paths.size)
        return 0;
    char process[PID_TEXT_BYTES];
    (void)snprintf(process, sizeof(process), "%d", pid);
    const uint64_t began_ns = monotonic_ns();
    const int rc = read_table(mounts, table, process);
    if (rc == 0)
        table->expires_ns = now_ns + max_u64(LIFE_NS, LIFE_PER_COST * (monotonic_ns() - began_ns));
    return rc;
}

static struct mount_caller *place_of(struct mounts *mounts, pid_t pid)
{
    return &mounts->callers[(uint32_t)pid % MOUNTS_CALLERS];
}

static uint64_t look_at_caller(struct mounts *mounts, pid_t pid, uint64_t now_ns)
{
    char process[PID_TEXT_BYTES];
    (void)snprintf(process, sizeof(process), "%d", pid);
    const uint64_t namespace = caller_is_in_proc(pid) ? namespace_of(process) : 0;
    *place_of(mounts, pid) = (struct mount_caller){pid, namespace, now_ns + LIFE_NS};
    return namespace;
}

bool mounts_is_elsewhere(struct mounts *mounts, pid_t pid, uint64_t now_ns)
{
    const struct mount_caller *caller = place_of(mounts, pid);
    if (caller->pid != pid || now_ns >= caller->expires_ns)
        (void)look_at_caller(mounts, pid, now_ns);
    return caller->namespace != 0 && caller->namespace != mounts->own.namespace;
}

pid_t mounts_choose_witness(struct mounts *mounts, pid_t thread, pid_t process, uint64_t now_ns)
{
    const uint64_t namespace = look_at_caller(mounts, thread, now_ns);
    return look_at_caller(mounts, process, now_ns) == namespace ? process : thread;
}

static struct mount_table *table_of(struct mounts *mounts, pid_t pid, uint64_t now_ns)
{
    if (!mounts_is_elsewhere(mounts, pid, now_ns))
        return &mounts->own;
    const struct mount_caller *caller = place_of(mounts, pid);
    struct mount_table *oldest = &mounts->others[0];
    for (uint32_t i = 0; i < MOUNTS_NAMESPACES; i++) {
        struct mount_table *table = &mounts->others[i];
        if (table->namespace == caller->namespace)
            return table;
        if (table->expires_ns < oldest->expires_ns)
            oldest = table;
    }
    clear_table(oldest);
    oldest->namespace = caller->namespace;
    return oldest;
}

int mounts_covered(struct mounts *mounts, struct fs *fs, pid_t pid, const struct idmap **covered)
{
    const uint64_t now_ns = engine_now_ns(&fs->engine);
    struct mount_table *table = table_of(mounts, pid, now_ns);
    int rc = table == &mounts->own ? update_own(mounts) : update_other(mounts, table, pid, now_ns);
    if (rc == 0)
        rc = resolve_paths(table, fs);
    *covered = table->covered.count > 0 ? &table->covered : NULL;
    return rc;
}
