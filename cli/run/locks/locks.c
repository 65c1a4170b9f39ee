/* The locks through an attempt's life: before its command, and between that and its commit. */
#include "cli/run/locks/locks.h"

#include "base/monotonic.h"
#include "cli/run/locks/foreign.h"
#include "cli/run/locks/loss.h"
#include "cli/run/locks/wait.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    POLL_US = 500
};

int locks_open(const struct locks_options *options, struct locks **out)
{
    struct stat root;
    if (stat(options->root, &root) < 0)
        return -errno;
    struct locks *locks = calloc(1, sizeof(*locks));
    if (!locks)
        return -ENOMEM;
    locks->options = *options;
    locks->timeout_ms = options->timeout_ms;
    locks->files = (struct locked_files){
        .root = options->root, .device = root.st_dev, .read_only = options->read_only};
    pthread_mutex_init(&locks->mutex, NULL);
    *out = locks;
    return 0;
}

void locks_close(struct locks *locks)
{
    if (!locks)
        return;
    locked_files_free(&locks->files);
    pthread_mutex_destroy(&locks->mutex);
    free(locks->failure);
    free(locks);
}

/* Where a try for some locks has stopped. */
struct obstacle {
    struct locked_file *file;
    enum filelock_mode mode;
    struct filelock missing;
    int error;
};

static bool fails_to_take(void *context, struct key_range range)
{
    struct obstacle *obstacle = context;
    struct locked_file *file = obstacle->file;
    const struct filelock lock = {range, obstacle->mode};
    obstacle->error = file->is_foreign ? foreign_retake(file, lock, &obstacle->missing)
                                       : real_file_try(&file->real, lock, &obstacle->missing);
    return obstacle->error < 0;
}

static bool fails_to_retake(struct obstacle *obstacle, struct locked_file *file)
{
    obstacle->file = file;
    obstacle->mode = FILELOCK_EXCLUSIVE;
    if (rangeset_any(&file->was_exclusive, fails_to_take, obstacle))
        return true;
    obstacle->mode = FILELOCK_SHARED;
    return rangeset_any(&file->was_shared, fails_to_take, obstacle);
}

/* Takes again the locks that the command has released. It takes all of them or none, so that nobody
 * waits for us while we wait. */
static int try_released(const struct locked_files *files, struct obstacle *obstacle)
{
    bool failed = false;
    struct idmap_slot *cursor = NULL;
    for (struct locked_file *file; !failed && (file = locked_files_next(files, &cursor));)
        failed = fails_to_retake(obstacle, file);
    for (cursor = NULL; !failed && (cursor = idmap_next(&files->foreign, cursor));)
        failed = fails_to_retake(obstacle, cursor->pointer);
    if (!failed)
        return 0;
    for (cursor = NULL; (cursor = idmap_next(&files->foreign, cursor));)
        real_file_release_all(&((struct locked_file *)cursor->pointer)->real);
    for (struct locked_file *file; (file = locked_files_next(files, &cursor));)
        real_file_release_shared(&file->real, NULL, NULL);
    return obstacle->error;
}

static int try_outermost(const struct locked_files *files, struct obstacle *obstacle)
{
    struct locked_file *file = files->outermost;
    const struct filelock lock = {files->outermost_by_flock ? FILELOCK_FLOCK : file->asked,
                                  FILELOCK_EXCLUSIVE};
    return real_file_try(&file->real, lock, &obstacle->missing);
}

static int try_until_timeout(struct locks *locks,
                             int (*try)(const struct locked_files *files,
                                        struct obstacle *obstacle),
                             struct obstacle *obstacle)
{
    const uint64_t began_ns = monotonic_ns();
    int rc;
    while ((rc = try(&locks->files, obstacle)) == -EAGAIN &&
           monotonic_ns() - began_ns < locks_timeout_ns(locks))
        (void)usleep(POLL_US);
    return rc;
}

void locks_prepare(struct locks *locks)
{
    assert(!locks->txn);
    free(locks->failure);
    locks->failure = NULL;
    locks->loss = LOSS_NONE;
    if (locks->files.outermost) /* if it cannot be had, the command can still ask for it */
        (void)try_until_timeout(locks, try_outermost, &(struct obstacle){.file = NULL});
}

void locks_attach(struct locks *locks, struct lapsefs_txn *txn, pid_t keeper)
{
    assert(!locks->txn && keeper > 0);
    locks->txn = txn;
    locks->files.txn_id = lapsefs_txn_id(txn);
    locks->keeper = keeper;
    locks->check_ns = monotonic_ns();
    locks->checks = 0;
    locks->has_warned_of_change = false;
    waiters_take_signal(locks);
    /* The command may close the files that it has locked, but we keep them all open. */
    if (getrlimit(RLIMIT_NOFILE, &locks->open_files) == 0) {
        const rlim_t most = locks->open_files.rlim_max;
        (void)setrlimit(RLIMIT_NOFILE, &(struct rlimit){most, most});
    }
}

void locks_detach(struct locks *locks)
{
    pthread_mutex_lock(&locks->mutex);
    locks->keeper = 0;
    while (waiters_tend(locks, true)) {
        pthread_mutex_unlock(&locks->mutex);
        (void)usleep(POLL_US);
        pthread_mutex_lock(&locks->mutex);
    }
    pthread_mutex_unlock(&locks->mutex);
    waiters_restore_signal(locks);
}

static bool has_changes(struct lapsefs_txn *txn)
{
    struct lapsefs_change *changes;
    size_t count;
    if (lapsefs_changes(txn, &changes, &count) < 0)
        return true;
    free(changes);
    return count > 0;
}

/* This finds the mappings that /proc did not show while the command ran. */
static void check_mapping(struct locks *locks, const struct locked_file *file)
{
    const struct filelock any = {FILELOCK_ALL_BYTES, FILELOCK_EXCLUSIVE};
    struct flock found;
    if (file->was_shared.count > 0 && filelock_find_conflict(file->real.fd, any, 0, &found) == 0 &&
        found.l_type == F_RDLCK && locked_file_was_mapped(file))
        locks_lose(locks, (struct loss){LOSS_MAPPED, .file = file, .lock = any});
}

bool locks_confirm(struct locks *locks)
{
    assert(locks->txn && locks->keeper == 0);
    if (locks->options.read_only)
        return true;
    struct obstacle obstacle;
    const int rc = try_released(&locks->files, &obstacle) < 0 && has_changes(locks->txn)
                       ? try_until_timeout(locks, try_released, &obstacle)
                       : 0;
    if (rc < 0)
        locks_lose(locks, (struct loss){rc == -EAGAIN ? LOSS_TIMEOUT : LOSS_ERROR, obstacle.file,
                                        obstacle.missing, .error = rc});
    struct idmap_slot *cursor = NULL;
    for (const struct locked_file *file; (file = locked_files_next(&locks->files, &cursor));)
        check_mapping(locks, file);
    return locks->loss == LOSS_NONE;
}

void locks_release(struct locks *locks)
{
    assert(locks->keeper == 0 && LIST_EMPTY(&locks->waiters));
    locked_files_reset(&locks->files);
    if (locks->txn)
        (void)setrlimit(RLIMIT_NOFILE, &locks->open_files);
    locks->txn = NULL;
    locks->release_ns = 0;
}

const char *locks_failure(const struct locks *locks, bool *transient)
{
    *transient = locks->loss != LOSS_ERROR;
    if (locks->loss == LOSS_NONE)
        return NULL;
    return locks->failure ? locks->failure : "a file lock could not be taken";
}
