#include "mount/view/locks.h"

#include "fs/access.h"
#include "mount/view/holds.h"

#include <dirent.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    PROC_PATH_BYTES = 64,
    DESCRIPTORS_MAX = 256 /* a search holds up every other request for 3 us a descriptor */
};

struct file_locks {
    struct rangeset shared;
    struct rangeset exclusive;
};

static void forget_files(struct view_locks *locks)
{
    for (struct idmap_slot *slot = NULL; (slot = idmap_next(&locks->files, slot));) {
        struct file_locks *file = slot->pointer;
        rangeset_clear(&file->shared);
        rangeset_clear(&file->exclusive);
        free(file);
    }
    idmap_free(&locks->files);
    numbers_free(&locks->reached);
    locks->unsearched = 0;
}

void view_locks_free(struct view_locks *locks)
{
    forget_files(locks);
    idmap_free(&locks->mapped);
    idmap_free(&locks->seen_below);
}

void view_locks_hand_to_owner(struct view_locks *locks)
{
    locks->by_owner = true;
    forget_files(locks);
}

/* The file's node in the tree that the transaction commits into, or 0 if the kernel has none. */
static uint64_t node_outside(const struct view_locks *locks, uint64_t ino)
{
    const struct target target = {.tree = locks->parent ? locks->parent->tree : NULL, .ino = ino};
    return nodes_find(&locks->cache->nodes, &target);
}

int view_locks_note_file(struct view_locks *locks, uint64_t ino, pid_t pid)
{
    const uint32_t at = locks->lookups++ % VIEW_LOCKS_RECENT;
    locks->opened[at].ino = ino;
    locks->opened[at].pid = pid;
    if (locks->by_owner)
        return 0;
    locks->searched_ino = 0;
    for (const struct view_locks *level = locks; level; level = level->parent)
        locks->searching |= node_outside(level, ino) != 0;
    const int rc = numbers_append(&locks->reached, ino);
    if (!locks->searching)
        locks->unsearched = locks->reached.count;
    return rc;
}

void view_locks_note_directory(struct view_locks *locks)
{
    locks->searched_ino = 0;
    locks->searching = true;
}

int view_locks_note_mapped(struct view_locks *locks, uint64_t ino)
{
    return idmap_ensure(&locks->mapped, ino) ? 0 : -ENOMEM;
}

bool view_locks_knows(const struct view_locks *locks, uint64_t ino)
{
    return nodes_find(&locks->cache->nodes, &(struct target){.tree = locks->tree, .ino = ino}) != 0;
}

bool view_locks_was_mapped(const struct view_locks *locks, uint64_t ino)
{
    return idmap_find(&locks->mapped, ino) != NULL;
}

void view_locks_note_seen_below(struct view_locks *locks, const struct trail *trail)
{
    locks->all_seen_below |= !trail;
    for (const struct idmap_slot *slot = NULL;
         !locks->all_seen_below && (slot = idmap_next(&trail->steps, slot));)
        locks->all_seen_below = !idmap_ensure(&locks->seen_below, slot->id);
}

bool view_locks_was_seen_below(const struct view_locks *locks, uint64_t ino)
{
    return locks->all_seen_below || (ino != 0 && idmap_find(&locks->seen_below, ino));
}

bool view_locks_was_opened_by(const struct view_locks *locks, uint64_t ino, uint32_t pid)
{
    for (uint32_t i = 0; ino != 0 && pid != 0 && i < VIEW_LOCKS_RECENT; i++) {
        if (locks->opened[i].ino == ino && locks->opened[i].pid == (pid_t)pid)
            return true;
    }
    return false;
}

static int add_lock(struct view_locks *locks, uint64_t ino, struct filelock lock)
{
    struct idmap_slot *slot = idmap_ensure(&locks->files, ino);
    if (slot && !slot->pointer && !(slot->pointer = calloc(1, sizeof(struct file_locks)))) {
        idmap_remove(&locks->files, ino);
        slot = NULL;
    }
    if (!slot)
        return -ENOMEM;
    struct file_locks *file = slot->pointer;
    return rangeset_add(lock.mode == FILELOCK_SHARED ? &file->shared : &file->exclusive,
                        lock.range);
}

/* By now the number may stand for another file, even one with this inode number elsewhere. */
static int search_descriptor(struct view_locks *locks, dev_t device, uint64_t ino, pid_t pid,
                             const char *number)
{
    static const char prefix[] = "lock:";
    char path[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/%d/fdinfo/%.16s", pid, number);
    FILE *info = fopen(path, "re");
    if (!info)
        return 0; /* another thread has closed it */
    int rc = 0;
    char *line = NULL;
    for (size_t capacity = 0; rc == 0 && getline(&line, &capacity, info) > 0;) {
        struct filelock_record record;
        if (strncmp(line, prefix, strlen(prefix)) == 0 &&
            filelock_parse(line + strlen(prefix), &record) && record.device == device &&
            record.ino == ino)
            rc = add_lock(locks, ino, record.lock);
    }
    free(line);
    (void)fclose(info);
    return rc;
}

/* None of this sends a request, so the engine's own thread can do it. */
static int search(struct view_locks *locks, pid_t pid)
{
    char path[PROC_PATH_BYTES];
    (void)snprintf(path, sizeof(path), "/proc/%d/fd", pid);
    DIR *descriptors = caller_is_in_proc(pid) ? opendir(path) : NULL;
    if (!descriptors) {
        locks->blind = true;
        return 0;
    }
    const struct own_mount *mount = &locks->cache->own_mount;
    int rc = 0;
    uint32_t count = 0;
    for (const struct dirent *entry; rc == 0 && (entry = readdir(descriptors));) {
        if (++count > DESCRIPTORS_MAX) {
            locks->blind = locks->crowded = true;
            break;
        }
        const uint64_t node = entry->d_type == DT_LNK
                                  ? own_mount_node_at(mount, dirfd(descriptors), entry->d_name)
                                  : 0;
        struct target target;
        if (node != 0 && nodes_resolve(&locks->cache->nodes, node, &target) &&
            target.tree == locks->tree && target.kind == NODE_INODE)
            rc = search_descriptor(locks, mount->device, target.ino, pid, entry->d_name);
    }
    (void)closedir(descriptors);
    return rc;
}

int view_locks_note_use(struct view_locks *locks, uint64_t ino, pid_t pid)
{
    if (!locks->searching || locks->by_owner || locks->crowded ||
        txn_is(locks->txn, TXN_READ_ONLY) || (ino != 0 && ino == locks->searched_ino))
        return 0;
    locks->searched_ino = ino;
    return search(locks, pid);
}

struct heir {
    struct view_locks *locks;
    uint64_t ino;
    enum filelock_mode mode;
};

static bool fails_to_inherit(void *context, struct key_range range)
{
    const struct heir *heir = context;
    return add_lock(heir->locks, heir->ino, (struct filelock){range, heir->mode}) < 0;
}

/* The parent may need to assume a lock wherever the child would have. */
static int pass_unsearched(const struct view_locks *locks, struct view_locks *parent)
{
    const size_t count = locks->blind ? locks->reached.count : locks->unsearched;
    if (numbers_reserve(&parent->reached, count) < 0)
        return -ENOMEM;
    for (size_t i = 0; i < count; i++) {
        numbers_push(&parent->reached, locks->reached.items[i]);
        parent->reached.items[parent->reached.count - 1] =
            parent->reached.items[parent->unsearched];
        parent->reached.items[parent->unsearched++] = locks->reached.items[i];
    }
    return 0;
}

int view_locks_pass_to_parent(const struct view_locks *locks)
{
    struct view_locks *parent = locks->parent;
    const struct idmap_slot *slot = NULL;
    while ((slot = idmap_next(&locks->mapped, slot))) {
        if (view_locks_note_mapped(parent, slot->id) < 0)
            return -ENOMEM;
    }
    if (parent->by_owner) /* whose calls are intercepted, and so are its descendants' */
        return 0;
    while ((slot = idmap_next(&locks->files, slot))) {
        const struct file_locks *file = slot->pointer;
        if (rangeset_any(&file->shared, fails_to_inherit,
                         &(struct heir){parent, slot->id, FILELOCK_SHARED}) ||
            rangeset_any(&file->exclusive, fails_to_inherit,
                         &(struct heir){parent, slot->id, FILELOCK_EXCLUSIVE}))
            return -ENOMEM;
    }
    return pass_unsearched(locks, parent);
}

struct claiming {
    struct buffer *claims;
    struct hold_claim claim;
};

static bool fails_to_claim(void *context, struct key_range range)
{
    struct claiming *claiming = context;
    claiming->claim.lock.range = range;
    return buffer_append(claiming->claims, &claiming->claim, sizeof(claiming->claim)) < 0;
}

/* The shared locks come first, since the exclusive ones must replace them. A mapping can be shared
 * with nobody, for the reason in cli/run/locks/locks.h. */
static int claim_file(struct view_locks *locks, uint64_t ino, const struct file_locks *file,
                      struct buffer *claims)
{
    const struct item *committed;
    const int rc = txn_get_committed(locks->txn, inode_key(ino), &committed);
    const uint64_t node = locks->parent ? node_outside(locks, ino) : ino;
    if (rc < 0 || !committed || node == 0)
        return rc;
    struct claiming shared = {claims, {node, .lock.mode = FILELOCK_SHARED}};
    struct claiming exclusive = {claims, {node, .lock.mode = FILELOCK_EXCLUSIVE}};
    const bool whole =
        view_locks_was_mapped(locks, ino) && rangeset_overlaps(&file->shared, FILELOCK_ALL_BYTES);
    return rangeset_any(&file->shared, fails_to_claim, &shared) ||
                   rangeset_any(&file->exclusive, fails_to_claim, &exclusive) ||
                   (whole && fails_to_claim(&exclusive, FILELOCK_ALL_BYTES))
               ? -ENOMEM
               : 0;
}

/* On bytes the lock is a shared one, which needs no right to write. */
static int assume_locked(const struct view_locks *locks, uint64_t ino, struct buffer *claims)
{
    const bool mapped = view_locks_was_mapped(locks, ino);
    const uint64_t node = node_outside(locks, ino);
    const struct hold_claim assumed[] = {
        {node, {FILELOCK_ALL_BYTES, mapped ? FILELOCK_EXCLUSIVE : FILELOCK_SHARED}, true},
        {node, {FILELOCK_FLOCK, FILELOCK_EXCLUSIVE}, true},
    };
    return idmap_find(&locks->files, ino) ? 0 : buffer_append(claims, assumed, sizeof(assumed));
}

static bool may_open(const struct fs_call *call, const struct inode *inode)
{
    return access_check(call, inode, ACCESS_READ) == 0 ||
           access_check(call, inode, ACCESS_WRITE) == 0;
}

/* The daemon's lock, however brief, is in others' way, and its open breaks their leases. So it is
 * not taken for a caller who could not have opened the file. One that cannot be seen may have been
 * in the file's group, or have had root's capabilities. */
static bool could_lock(const struct fs_call *call, const struct caller *caller,
                       const struct inode *inode)
{
    if (call->uid == inode->uid || access_needs_acl(call, inode) || may_open(call, inode))
        return true;
    return !caller->known &&
           (call->uid == 0 || (inode->mode & (S_IRGRP | S_IWGRP | S_IROTH | S_IWOTH)));
}

static int assume_if_possible(struct view_locks *locks, const struct fs_call *call,
                              const struct caller *caller, uint64_t ino, struct buffer *claims)
{
    const struct item *item;
    struct inode inode;
    const int rc = txn_get_committed(locks->txn, inode_key(ino), &item);
    if (rc < 0 || !item || !inode_decode(item, &inode) || !could_lock(call, caller, &inode))
        return rc;
    return assume_locked(locks, ino, claims);
}

int view_locks_claim_assumed(struct view_locks *locks, const struct fs_call *call,
                             const struct caller *caller, struct buffer *claims)
{
    const size_t unsearched = locks->blind ? locks->reached.count : locks->unsearched;
    bool waits = false;
    int rc = 0;
    for (size_t i = 0; rc == 0 && i < unsearched; i++) {
        if (node_outside(locks, locks->reached.items[i]) != 0)
            rc = assume_if_possible(locks, call, caller, locks->reached.items[i], claims);
        waits |= rc == -E_WAIT; /* going on starts the other restores too */
        rc = rc == -E_WAIT ? 0 : rc;
    }
    return rc == 0 && waits ? -E_WAIT : rc;
}

int view_locks_claim_found(struct view_locks *locks, struct buffer *claims)
{
    int rc = 0;
    for (struct idmap_slot *slot = NULL; rc == 0 && (slot = idmap_next(&locks->files, slot));)
        rc = claim_file(locks, slot->id, slot->pointer, claims);
    return rc;
}
