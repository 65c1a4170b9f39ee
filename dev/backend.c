#include "dev/backend.h"

#include "base/util.h"

#include <errno.h>

/* Linux cuts a longer transfer short, and a count must fit in io_uring's signed 32 bits. */
#define TRANSFER_BYTES_MAX GIB

static uint64_t bytes_left(const struct dev_request *request)
{
    return (uint64_t)request->count * BLOCK_BYTES - (uint64_t)request->progress;
}

struct transfer backend_next_transfer(const struct dev_request *request)
{
    return (struct transfer){
        .data = request->data + request->progress,
        .bytes = (uint32_t)min_u64(bytes_left(request), TRANSFER_BYTES_MAX),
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
    if (result == 0 && bytes_left(request) > 0)
        result = -EIO; /* the image was cut short under us */
    request->progress = result < 0 ? result : request->progress + result;
    return result < 0 || bytes_left(request) == 0;
}

void backend_complete(struct dev_request *request)
{
    request->done(request, request->progress < 0 ? (int)request->progress : 0);
}
