#include "mount/channel.h"

#include "mount/process/limits.h"
#include "mount/queue/queues.h"
#include "mount/upcall/protocol.h"
#include "mount/upcall/server_state.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <sys/uio.h>
#include <unistd.h>

/* An older libfuse writes the replies itself, which is a little slower. */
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

static ssize_t write_reply(int fd, struct iovec *parts, int count, void *context)
{
    (void)context;
    const struct fuse_out_header *header = parts[0].iov_base;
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

static enum fsetid fsetid_of(const struct fuse_in_header *header)
{
    const struct fuse_write_in *write_in = (const void *)(header + 1);
    const struct fuse_setattr_in *setattr_in = (const void *)(header + 1);
    bool lacked;
    if (header->opcode == FUSE_WRITE)
        lacked = write_in->write_flags & FUSE_WRITE_KILL_SUIDGID;
    else if (header->opcode == FUSE_SETATTR && (setattr_in->valid & FATTR_SIZE))
        lacked = setattr_in->valid & FATTR_KILL_SUIDGID;
    else
        return FSETID_UNSAID;
    return lacked ? FSETID_LACKED : FSETID_HELD;
}

/* Has libfuse serve the handshake with a pipe in the place of the connection, and takes its reply
 * from there. Returns the reply's size. */
static ssize_t draft_reply(struct fuse_session *session, const struct fuse_buf *request,
                           void *reply, size_t size)
{
    const int fd = fuse_session_fd(session);
    int ends[2];
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) < 0)
        return -errno;
    ssize_t count = -1;
    const int connection = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    if (connection >= 0 && dup3(ends[1], fd, O_CLOEXEC) >= 0) {
        fuse_session_process_buf(session, request);
        if (dup3(connection, fd, O_CLOEXEC) >= 0)
            count = read(ends[0], reply, size);
    }
    if (count < 0)
        count = -errno;
    if (connection >= 0)
        (void)close(connection);
    (void)close(ends[0]);
    (void)close(ends[1]);
    return count;
}

static void ask_for_syncfs(const struct fuse_init_in *in, struct fuse_init_out *out)
{
    uint32_t offered = 0;
    uint32_t wanted = 0;
    if (in->flags & PROTOCOL_INIT_EXT)
        memcpy(&offered, (const uint8_t *)in + PROTOCOL_INIT_IN_FLAGS2_AT, sizeof(offered));
    if (!(offered & PROTOCOL_HAS_SYNCFS))
        return;
    memcpy(&wanted, (uint8_t *)out + PROTOCOL_INIT_OUT_FLAGS2_AT, sizeof(wanted));
    wanted |= PROTOCOL_HAS_SYNCFS;
    memcpy((uint8_t *)out + PROTOCOL_INIT_OUT_FLAGS2_AT, &wanted, sizeof(wanted));
    out->flags |= PROTOCOL_INIT_EXT;
}

/* Makes the promise of setid.h. libfuse before 3.17 has no way to ask for the flag, so it is added
 * to the reply. */
static int shake_hands(struct server *server, const struct fuse_buf *request)
{
    const struct fuse_in_header *header = request->mem;
    const uint32_t offered = ((const struct fuse_init_in *)(header + 1))->flags;
    struct {
        struct fuse_out_header header;
        struct fuse_init_out init;
        uint8_t later_fields[KIB];
    } reply = {0};
    const ssize_t size = draft_reply(server->session, request, &reply, sizeof(reply));
    if (size < 0)
        return (int)size;
    server->clears_setid = reply.header.error == 0 && (offered & FUSE_HANDLE_KILLPRIV_V2);
    if (server->clears_setid)
        reply.init.flags |= FUSE_HANDLE_KILLPRIV_V2;
    if (server->options.syncfs)
        ask_for_syncfs((const struct fuse_init_in *)(header + 1), &reply.init);
    /* ENOENT: an unmount has overtaken it, which the next read tells. */
    return write(fuse_session_fd(server->session), &reply, (size_t)size) < 0 && errno != ENOENT
               ? -errno
               : 0;
}

static void disguise(struct fuse_in_header *header)
{
    if (header->opcode == PROTOCOL_TMPFILE)
        header->opcode = FUSE_CREATE;
    else if (header->opcode == PROTOCOL_STATX)
        header->opcode = FUSE_GETATTR;
    else if (header->opcode == PROTOCOL_SYNCFS)
        header->opcode = FUSE_STATFS;
}

/* The thread that sleeps until the request is answered, or 0 if there may be none. */
static uint32_t waiter_of(const struct fuse_in_header *header)
{
    const struct fuse_read_in *reading = (const void *)(header + 1);
    const struct fuse_write_in *writing = (const void *)(header + 1);
    switch (header->opcode) {
    case FUSE_READ: /* only a direct one names its lock owner */
        return reading->read_flags & FUSE_READ_LOCKOWNER ? header->pid : 0;
    case FUSE_WRITE:
        return writing->write_flags & FUSE_WRITE_CACHE ? 0 : header->pid;
    case FUSE_INIT:
    case FUSE_RELEASE:
    case FUSE_RELEASEDIR:
    case FUSE_FORGET:
    case FUSE_BATCH_FORGET:
    case FUSE_INTERRUPT:
    case FUSE_NOTIFY_REPLY:
        return 0;
    default:
        return header->pid;
    }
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
    if (count < 0 && errno == EAGAIN)
        backlog_note_empty(queues_backlog(server->queues));
    if (count < (ssize_t)sizeof(struct fuse_in_header))
        return count < 0 ? -errno : -EIO;

    struct fuse_in_header *header = buffer;
    backlog_note_request(queues_backlog(server->queues), waiter_of(header));
    const struct fuse_buf request = {.size = (size_t)count, .mem = buffer};
    server->opcode = header->opcode;
    disguise(header);
    if (header->opcode == FUSE_READ || header->opcode == FUSE_WRITE)
        queues_note_pages(server->queues);
    server->unique = header->unique;
    server->fsetid = server->clears_setid ? fsetid_of(header) : FSETID_UNSAID;
    int rc = 0;
    if (header->opcode == FUSE_INIT)
        rc = shake_hands(server, &request);
    else
        fuse_session_process_buf(server->session, &request);
    return rc == 0 && fuse_session_exited(server->session) ? -ENODEV : rc;
}
