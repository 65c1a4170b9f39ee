#include "mount/upcall/atime.h"

#include "mount/upcall/transact.h"

#include <fcntl.h>
#include <time.h>

enum {
    DAY_SECONDS = 24 * 60 * 60
};

static bool counts(const struct upcall *upcall)
{
    const struct server *server = upcall->server;
    return options_atime(&server->options) != ATIME_NEVER && !upcall_view(upcall) &&
           upcall->target.kind == NODE_INODE && !(upcall->file.flags & O_NOATIME) &&
           (upcall->file.flags & O_ACCMODE) != O_WRONLY && engine_is_writable(&server->fs.engine) &&
           !upcall_is_refresh(upcall->req);
}

static bool is_after(struct timespec a, struct timespec b)
{
    return a.tv_sec != b.tv_sec ? a.tv_sec > b.tv_sec : a.tv_nsec > b.tv_nsec;
}

static bool is_due(struct server *server, const struct inode *inode)
{
    if ((inode->flags & INODE_NO_ATIME) ||
        (S_ISDIR(inode->mode) && server->options.atime.nodiratime))
        return false;
    const bool is_recent = is_after(inode->atime, inode->mtime) &&
                           is_after(inode->atime, inode->ctime) &&
                           inode->atime.tv_sec > time(NULL) - DAY_SECONDS;
    return (!is_recent || options_atime(&server->options) == ATIME_STRICT) &&
           !mounts_is_read_only(&server->mounts);
}

/* An inode that cannot be read is left for the read to fail on. */
int atime_foresee(struct upcall *upcall, bool *due)
{
    *due = false;
    if (!counts(upcall))
        return 0;
    const int rc = upcall_run(upcall, upcall_load);
    *due = rc == 0 && is_due(upcall->server, &upcall->request.answer.inode);
    return rc == -E_WAIT ? rc : 0;
}

void atime_note_read(struct upcall *upcall)
{
    struct fs *fs = &upcall->server->fs;
    struct inode inode = upcall->request.answer.inode;
    if (!counts(upcall) || !is_due(upcall->server, &inode))
        return;
    struct txn *txn = txn_begin(&fs->engine, TXN_INSTANT | TXN_PLAIN);
    if (!txn)
        return;
    struct retry_state retry = {0};
    const struct fs_call call = request_call(&upcall->request, txn);
    inode.atime = call.now;
    (void)txn_step_begin(txn, &retry, 0);
    if (txn_step_end(txn, inode_save(&call, &inode)) == 0)
        (void)fs_commit(fs, txn, &retry, NULL);
    txn_end(txn);
}
