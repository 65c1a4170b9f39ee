#include "mount/channel.h"

#include "mount/state.h"

#include <errno.h>
#include <linux/fuse.h>
#include <sys/uio.h>
#include <unistd.h>

/* An older libfuse writes the replies itself. Nothing is lost by that but speed. */
#if FUSE_MAJOR_VERSION > 3 || FUSE_MINOR_VERSION >= 14

enum {
    SMALL_REPLY_BYTES = 1024
};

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
    struct server *server = context;
    const struct fuse_out_header *header = parts[0].iov_base;
    if (header->unique != 0 && header->unique == server->init_unique && count > 1) {
        ((struct fuse_init_out *)parts[1].iov_base)->flags |= FUSE_HANDLE_KILLPRIV_V2;
        server->clears_setid = true;
    }
    return header->len <= SMALL_REPLY_BYTES ? write_joined(fd, parts, count)
                                            : writev(fd, parts, count);
}

/* libfuse insists on one, though channel_serve_next does the reading. */
static ssize_t read_request(int fd, void *bytes, size_t size, void *context)
{
    (void)context;
    return read(fd, bytes, size);
}

int channel_take_over(struct server *server)
{
    const struct fuse_custom_io io = {.read = read_request, .writev = write_reply};
    return fuse_session_custom_io(server->session, &io, fuse_session_fd(server->session));
}

#else

int channel_take_over(struct server *server)
{
    (void)server;
    return -ENOSYS;
}

#endif

static enum channel_fsetid fsetid_of(const struct fuse_in_header *header)
{
    const struct fuse_write_in *write_in = (const void *)(header + 1);
    const struct fuse_setattr_in *setattr_in = (const void *)(header + 1);
    bool lacked;
    if (header->opcode == FUSE_WRITE)
        lacked = write_in->write_flags & FUSE_WRITE_KILL_SUIDGID;
    else if (header->opcode == FUSE_SETATTR && (setattr_in->valid & FATTR_SIZE))
        lacked = setattr_in->valid & FATTR_KILL_SUIDGID;
    else
        return CHANNEL_FSETID_UNSAID;
    return lacked ? CHANNEL_FSETID_LACKED : CHANNEL_FSETID_HELD;
}

/* Keeps what libfuse does not pass on. */
static void note(struct server *server, const struct fuse_in_header *header)
{
    const struct fuse_init_in *init = (const void *)(header + 1);
    if (header->opcode == FUSE_INIT && (init->flags & FUSE_HANDLE_KILLPRIV_V2))
        server->init_unique = header->unique;
    server->fsetid = server->clears_setid ? fsetid_of(header) : CHANNEL_FSETID_UNSAID;
}

int channel_serve_next(struct server *server, void *buffer)
{
    ssize_t count;
    do { /* ENOENT: the request was interrupted on its way here */
        count = read(fuse_session_fd(server->session), buffer, CHANNEL_REQUEST_BYTES_MAX);
    } while (count < 0 && (errno == ENOENT || errno == EINTR));
    /* An unmount that overtakes a request in the middle of this read is still just an unmount. */
    if (count < 0 && (errno == ENODEV || errno == ECONNABORTED)) {
        fuse_session_exit(server->session);
        return -ENODEV;
    }
    if (count < (ssize_t)sizeof(struct fuse_in_header))
        return count < 0 ? -errno : -EIO;

    note(server, buffer);
    const struct fuse_buf request = {.size = (size_t)count, .mem = buffer};
    fuse_session_process_buf(server->session, &request);
    return fuse_session_exited(server->session) ? -ENODEV : 0;
}
