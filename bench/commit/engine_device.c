/* The device's own limit: a commit is one synchronous direct write of a block, in a ring whose
 * blocks are already allocated and written. */
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/util.h"
#include "bench/commit/engine.h"
#include "bench/common/program.h"

#define BLOCK_BYTES 4096
#define RING_BYTES (16 << 20)

struct session {
    int fd;
    uint64_t offset;
    uint8_t *block;
};

static void *session_open(const struct workload *workload, uint32_t client)
{
    struct session *session = program_allocate(1, sizeof(*session));
    char path[PATH_MAX];

    snprintf(path, sizeof(path), "%s/ring%u", workload->path, client);
    session->fd =
        program_require(open(path, O_WRONLY | O_CREAT | O_DIRECT | O_DSYNC, 0644), "open", path);
    session->block = program_allocate(1, BLOCK_BYTES);
    if (lseek(session->fd, 0, SEEK_END) < RING_BYTES) {
        void *zeros = program_allocate(1, RING_BYTES);

        program_write(session->fd, zeros, RING_BYTES, 0);
        free(zeros);
    }
    return session;
}

static void session_close(void *opaque)
{
    struct session *session = opaque;

    close(session->fd);
    free(session->block);
    free(session);
}

static int device_commit(void *opaque, const struct record_set *set)
{
    struct session *session = opaque;

    memcpy(session->block, set->values, (size_t)min_u64(set->count * set->stride, BLOCK_BYTES));
    program_write(session->fd, session->block, BLOCK_BYTES, session->offset);
    session->offset = (session->offset + BLOCK_BYTES) % RING_BYTES;
    return 0;
}

const struct engine engine_device = {
    .name = "device",
    .open = session_open,
    .close = session_close,
    .commit = device_commit,
};
