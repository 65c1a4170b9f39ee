#include "dev/real/backend.h"

#include "base/util.h"

#include <assert.h>
#include <errno.h>
#include <sys/uio.h>
#include <unistd.h>

/* Linux cuts a longer transfer short, and a count must fit in io_uring's signed 32 bits. */
#define SPAN_BYTES_MAX GIB

static uint64_t bytes_left(const struct dev_request *request)
{
    return (uint64_t)request->count * BLOCK_BYTES - (uint64_t)request->progress;
}

struct io_span backend_next_span(const struct dev_request *request)
{
    assert(request->opcode != DEV_FLUSH && request->progress >= 0);
    return (struct io_span){
        .data = request->data + request->progress,
        .bytes = (uint32_t)min_u64(bytes_left(request), SPAN_BYTES_MAX),
        .offset = request->block * BLOCK_BYTES + (uint64_t)request->progress,
    };
}

bool backend_advance(const struct backend *backend, struct dev_request *request, int64_t result)
{
    if (request->progress < 0)
        return true;
    if (result == -EINTR || result == -EAGAIN)
        return false;
    if (request->opcode == DEV_FLUSH) {
        /* Read-only media have no flush, and nothing that needs one. */
        const bool refused = result == -EBADF || result == -EINVAL || result == -EROFS;
        request->progress = refused && backend->read_only ? 0 : result;
        return true;
    }
    assert(result < 0 || (uint64_t)result <= bytes_left(request));
    if (result == 0 && bytes_left(request) > 0)
        result = -EIO; /* the image was cut short under us */
    request->progress = result < 0 ? result : request->progress + result;
    return result < 0 || bytes_left(request) == 0;
}

static int64_t system_call(int fd, const struct dev_request *request)
{
    if (request->opcode == DEV_FLUSH)
        return fdatasync(fd) < 0 ? -errno : 0;
    const struct io_span span = backend_next_span(request);
    const struct iovec vector = {span.data, span.bytes};
    const off_t offset = (off_t)span.offset;
    const ssize_t count =
        request->opcode == DEV_READ
            ? preadv(fd, &vector, 1, offset)
            : pwritev2(fd, &vector, 1, offset, request->opcode == DEV_WRITE_SYNC ? RWF_DSYNC : 0);
    return count < 0 ? -errno : count;
}

void backend_run_blocking(const struct backend *backend, struct dev_request *request)
{
    for (bool over = request->progress < 0; !over;)
        over = backend_advance(backend, request, system_call(backend->fd, request));
}

void backend_complete(struct dev_request *request)
{
    request->done(request, request->progress < 0 ? (int)request->progress : 0);
}
