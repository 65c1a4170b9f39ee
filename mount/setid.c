#include "mount/setid.h"

#include "fs/access.h"

#include <linux/fuse.h>
#include <sys/uio.h>
#include <unistd.h>

static ssize_t read_request(int fd, void *bytes, size_t size, void *context)
{
    struct server *server = context;
    const ssize_t count = read(fd, bytes, size);
    const struct fuse_in_header *header = bytes;
    const struct fuse_init_in *init = (const void *)(header + 1);
    if (count >= (ssize_t)(sizeof(*header) + offsetof(struct fuse_init_in, flags2)) &&
        header->opcode == FUSE_INIT && (init->flags & FUSE_HANDLE_KILLPRIV_V2))
        server->init_unique = header->unique;
    return count;
}

/* libfuse before 3.17 has no way to ask for the flag, so it is added to the outgoing reply. */
static ssize_t write_reply(int fd, struct iovec *parts, int count, void *context)
{
    const struct server *server = context;
    const struct fuse_out_header *header = parts[0].iov_base;
    if (header->unique != 0 && header->unique == server->init_unique && count > 1)
        ((struct fuse_init_out *)parts[1].iov_base)->flags |= FUSE_HANDLE_KILLPRIV_V2;
    return writev(fd, parts, count);
}

int setid_promise(struct server *server)
{
    const struct fuse_custom_io io = {.read = read_request, .writev = write_reply};
    return fuse_session_custom_io(server->session, &io, fuse_session_fd(server->session));
}

bool setid_clear(struct request *request, const struct fs_call *call, enum setid_cause cause)
{
    struct inode *inode = &request->inode;
    const uint32_t before = inode->mode;
    if (!(before & (S_ISUID | S_ISGID)) || S_ISDIR(before) || request->file.writepage)
        return false;

    struct caller caller;
    caller_init(&caller, request->pid, request->uid);
    struct fs_call checked = *call;
    checked.identity = &caller.identity;
    if (cause == SETID_CONTENT)
        inode->mode = access_mode_after_write(&checked, inode);
    else if (cause == SETID_OWNER || request->uid == inode->uid ||
             access_check(&checked, inode, ACCESS_WRITE) == 0)
        inode->mode = access_mode_after_chown(&checked, inode);
    caller_destroy(&caller);
    return inode->mode != before;
}
