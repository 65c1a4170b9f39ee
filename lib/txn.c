/* Interactive transactions. Each holds only its view, so it does not depend on its store. */
#include "lib/handle.h"

#include <stdlib.h>
#include <string.h>

int lapsefs_begin(struct lapsefs *store, unsigned flags, struct lapsefs_txn **out)
{
    return lapsefs_begin_timeout(store, flags, 0, out);
}

static int open_view(struct lapsefs *store, struct lapsefs_ioc_begin *begin)
{
    handle_write_back(store->fd);
    int result = handle_call(store->fd, LAPSEFS_IOC_BEGIN, begin);
    if (result < 0)
        return result;
    int fd = handle_open(store->fd, begin->view);
    if (fd < 0)
        (void)lapsefs_abort_id(store, begin->id);
    return fd;
}

int lapsefs_begin_timeout(struct lapsefs *store, unsigned flags, uint32_t lock_timeout_ms,
                          struct lapsefs_txn **out)
{
    *out = NULL;
    if (flags & ~HANDLE_FLAGS)
        return -EINVAL;
    struct lapsefs_txn *txn = malloc(sizeof(*txn));
    if (!txn)
        return -ENOMEM;

    /* Without the handover, a store shared across fork would keep a dead child's transaction. */
    struct lapsefs_ioc_begin begin = {.flags = flags | LAPSEFS_HANDOVER,
                                      .lock_timeout_ms = lock_timeout_ms};
    int fd = open_view(store, &begin);
    if (fd < 0) {
        free(txn);
        return fd;
    }
    *txn = (struct lapsefs_txn){.view_fd = fd, .id = begin.id};
    *out = txn;
    return 0;
}

int lapsefs_txn_dirfd(const struct lapsefs_txn *txn)
{
    return txn->view_fd;
}

uint64_t lapsefs_txn_id(const struct lapsefs_txn *txn)
{
    return txn->id;
}

int lapsefs_txn_error(struct lapsefs_txn *txn)
{
    /* An empty batch joins the transaction and touches nothing. */
    struct lapsefs_ioc_batch batch = {0};
    return handle_call(txn->view_fd, LAPSEFS_IOC_APPLY(sizeof(batch)), &batch);
}

int lapsefs_lock(struct lapsefs_txn *txn, const char *path)
{
    struct lapsefs_ioc_lock lock = {.id = txn->id};
    size_t length = strlen(path);
    if (length >= sizeof(lock.path))
        return -ENAMETOOLONG;
    memcpy(lock.path, path, length + 1);
    handle_write_back(txn->view_fd);
    return handle_call(txn->view_fd, LAPSEFS_IOC_LOCK, &lock);
}

static void release(struct lapsefs_txn *txn)
{
    (void)close(txn->view_fd);
    free(txn);
}

int lapsefs_commit(struct lapsefs_txn *txn)
{
    struct lapsefs_outcome outcome;
    return lapsefs_commit_outcome(txn, &outcome);
}

int lapsefs_commit_outcome(struct lapsefs_txn *txn, struct lapsefs_outcome *out)
{
    struct lapsefs_ioc_commit commit = {.id = txn->id};
    handle_write_back(txn->view_fd);
    int result = handle_call(txn->view_fd, LAPSEFS_IOC_COMMIT, &commit);

    _Static_assert(sizeof(out->conflict) == sizeof(commit.conflict), "one holds the other");
    out->commit = commit.commit;
    memcpy(out->conflict, commit.conflict, sizeof(out->conflict));

    if (result == -EINTR || result == -EINVAL)
        lapsefs_abort(txn); /* these leave it open */
    else
        release(txn);
    return result;
}

void lapsefs_abort(struct lapsefs_txn *txn)
{
    if (!txn)
        return;
    /* Closing the view would abort only later, and not at all while a duplicate is open. */
    (void)handle_call(txn->view_fd, LAPSEFS_IOC_ABORT, &txn->id);
    release(txn);
}
