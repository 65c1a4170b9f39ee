/* Opening a file, which is a request only on a mount with access times: see upcall/atime.h. */
#include "mount/ops/ops.h"

#include "mount/upcall/atime.h"

static int attempt_open(struct upcall *upcall)
{
    bool due;
    const int rc = atime_foresee(upcall, &due);
    upcall->file.keep_cache = !due;
    return rc;
}

static void reply_open(struct upcall *upcall)
{
    (void)fuse_reply_open(upcall->req, &upcall->file);
}

static void on_open(fuse_req_t req, fuse_ino_t node, struct fuse_file_info *file)
{
    static const struct upcall_type type = {.attempt = attempt_open, .reply = reply_open};
    upcall_serve(req, &type, &(struct upcall){.node = node, .file.flags = file->flags});
}

void ops_add_open(struct fuse_lowlevel_ops *ops)
{
    ops->open = on_open;
}
