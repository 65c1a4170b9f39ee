#include "mount/channel.h"

#include <errno.h>
#include <linux/fuse.h>
#include <sys/uio.h>
#include <unistd.h>

static ssize_t read_request(int fd, void *bytes, size_t size, void *context)
{
    struct server *server = context;
    const ssize_t count = read(fd, bytes, size);
    /* An unmount that overtakes a request in the middle of this read is still just an unmount. */
    if (count < 0 && errno == ECONNABORTED)
        errno = ENODEV;
    const struct fuse_in_header *header = bytes;
    const struct fuse_init_in *init = (const void *)(header + 1);
    if (count >= (ssize_t)(sizeof(*header) + offsetof(struct fuse_init_in, flags2)) &&
        header->opcode == FUSE_INIT && (init->flags & FUSE_HANDLE_KILLPRIV_V2))
        server->init_unique = header->unique;
    return count;
}

/* Makes the promise of setid.h. libfuse before 3.17 has no way to ask for the flag, so it is added
 * to the outgoing reply. */
static ssize_t write_reply(int fd, struct iovec *parts, int count, void *context)
{
    const struct server *server = context;
    const struct fuse_out_header *header = parts[0].iov_base;
    if (header->unique != 0 && header->unique == server->init_unique && count > 1)
        ((struct fuse_init_out *)parts[1].iov_base)->flags |= FUSE_HANDLE_KILLPRIV_V2;
    return writev(fd, parts, count);
}

int channel_take_over(struct server *server)
{
    const struct fuse_custom_io io = {.read = read_request, .writev = write_reply};
    return fuse_session_custom_io(server->session, &io, fuse_session_fd(server->session));
}
