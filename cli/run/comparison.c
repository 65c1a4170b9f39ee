#include "cli/run/comparison.h"

#include "cli/command.h"
#include "fs/private_ioctl.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

int comparison_open(struct comparison *comparison, const char *root, struct error *error)
{
    assert(!comparison->is_open);
    comparison->root_fd = open(root, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    comparison->is_open = comparison->root_fd >= 0;
    return comparison->is_open ? 0 : command_store_error(error, -errno, "open", root);
}

void comparison_close(struct comparison *comparison)
{
    comparison_clear(comparison);
    if (comparison->is_open)
        (void)close(comparison->root_fd);
    comparison->is_open = false;
}

bool comparison_is_possible(const struct comparison *comparison)
{
    assert(comparison->is_open);
    struct private_ioc_review of_nothing = {.id = 0};
    return ioctl(comparison->root_fd, PRIVATE_IOC_REVIEW, &of_nothing) == 0 || errno != ENOTTY;
}

/* Returns the root of a view of the snapshot, which lasts until that is closed. */
static int open_snapshot(int root_fd, struct private_ioc_review *review)
{
    review->begin.flags = LAPSEFS_READ_ONLY | LAPSEFS_HANDOVER;
    if (ioctl(root_fd, PRIVATE_IOC_REVIEW, review) < 0)
        return -errno;
    const int fd = openat(root_fd, review->begin.view, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return fd < 0 ? -errno : fd;
}

static int compare(struct comparison *comparison, struct lapsefs_txn *txn, struct diff_scope *scope,
                   struct error *error)
{
    struct private_ioc_review review = {.id = lapsefs_txn_id(txn)};
    const int fd = open_snapshot(comparison->root_fd, &review);
    if (fd == -EMFILE)
        return error_set(error, fd,
                         "cannot compare the changes: that takes a second transaction, and too "
                         "many are open (end one with 'lapsefs abort')");
    if (fd < 0)
        return error_system(error, fd, "cannot read the transaction's snapshot");
    scope->modified_files = review.modified_files;
    const int result = diff_trees(&comparison->diff, fd, lapsefs_txn_dirfd(txn), scope, error);
    comparison->has_snapshot = result == 0;
    if (result < 0)
        (void)close(fd);
    return result;
}

int comparison_make(struct comparison *comparison, struct lapsefs_txn *txn, struct error *error)
{
    assert(comparison->is_open && !comparison->has_snapshot && comparison->diff.count == 0);
    struct lapsefs_change *changes;
    size_t count;
    int result = lapsefs_changes(txn, &changes, &count);
    if (result < 0)
        return error_system(error, result, "cannot list the changes");
    const char **paths = calloc(count + 1, sizeof(*paths));
    for (size_t i = 0; paths && i < count; i++)
        paths[i] = changes[i].path;
    if (!paths)
        result = error_system(error, -ENOMEM, "cannot list the changes");
    else if (count > 0)
        result = compare(comparison, txn, &(struct diff_scope){paths, count, 0}, error);
    free(paths);
    free(changes);
    return result;
}

void comparison_release(struct comparison *comparison)
{
    if (comparison->has_snapshot)
        (void)close(comparison->diff.before.fd);
    comparison->has_snapshot = false;
}

void comparison_clear(struct comparison *comparison)
{
    comparison_release(comparison);
    diff_free(&comparison->diff);
}
