#include "mount/channel.h"

#include <errno.h>
#include <linux/fuse.h>
#include <sys/uio.h>
#include <unistd.h>

enum {
    SMALL_REPLY_BYTES = 1024
};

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

/* The kernel pins each part's page by itself, which for a small reply costs more than a copy. */
static ssize_t write_joined(int fd, const struct iovec *parts, int count)
{
    _Alignas(SMALL_REPLY_BYTES) uint8_t bytes[SMALL_REPLY_BYTES]; /* so in one page */
    struct encoder out = encoder_make(bytes, sizeof(bytes));
    for (int i = 0; i < count; i++)
        encode_bytes(&out, parts[i].iov_base, parts[i].iov_len);
    return write(fd, bytes, sizeof(bytes) - encoder_room(&out));
}

/* Makes the promise of setid.h. libfuse before 3.17 has no way to ask for the flag, so it is added
 * to the outgoing reply. */
static ssize_t write_reply(int fd, struct iovec *parts, int count, void *context)
{
    const struct server *server = context;
    const struct fuse_out_header *header = parts[0].iov_base;
    if (header->unique != 0 && header->unique == server->init_unique && count > 1)
        ((struct fuse_init_out *)parts[1].iov_base)->flags |= FUSE_HANDLE_KILLPRIV_V2;
    return header->len <= SMALL_REPLY_BYTES ? write_joined(fd, parts, count)
                                            : writev(fd, parts, count);
}

int channel_take_over(struct server *server)
{
    const struct fuse_custom_io io = {.read = read_request, .writev = write_reply};
    return fuse_session_custom_io(server->session, &io, fuse_session_fd(server->session));
}
