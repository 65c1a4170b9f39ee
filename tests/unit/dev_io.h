/* Requests for the tests of devices. */
#ifndef TESTS_UNIT_DEV_IO_H
#define TESTS_UNIT_DEV_IO_H

#include "dev/dev.h"

#include <stdlib.h>
#include <string.h>

enum {
    IO_PENDING = 1
};

struct io {
    struct dev_request request;
    int result;
};

static inline void io_done(struct dev_request *request, int result)
{
    ((struct io *)request->context)->result = result;
}

/* Submits a request whose buffer is full of `fill`. */
static inline void io_start(struct io *io, struct dev *dev, enum dev_opcode opcode, uint64_t block,
                            uint32_t count, uint8_t fill)
{
    const size_t bytes = (size_t)count * BLOCK_BYTES;
    *io = (struct io){
        .request =
            {.opcode = opcode, .count = count, .block = block, .done = io_done, .context = io},
        .result = IO_PENDING,
    };
    if (count > 0)
        io->request.data = memset(aligned_alloc(BLOCK_BYTES, bytes), fill, bytes);
    dev_submit(dev, &io->request);
}

static inline int io_wait(struct io *io, struct dev *dev)
{
    while (io->result == IO_PENDING)
        dev_poll(dev, true);
    return io->result;
}

/* Also frees the buffer. */
static inline int io_finish(struct io *io, struct dev *dev)
{
    io_wait(io, dev);
    free(io->request.data);
    return io->result;
}

static inline int io_run(struct dev *dev, enum dev_opcode opcode, uint64_t block, uint32_t count,
                         uint8_t fill)
{
    struct io io;
    io_start(&io, dev, opcode, block, count, fill);
    return io_finish(&io, dev);
}

enum {
    IO_MIXED = 256
};

/* The byte that fills `data`, or IO_MIXED. */
static inline int io_fill_of(const uint8_t *data, size_t bytes)
{
    return memcmp(data, data + 1, bytes - 1) == 0 ? data[0] : IO_MIXED;
}

/* The byte that fills these blocks, IO_MIXED, or a negative errno. */
static inline int io_read_fill(struct dev *dev, uint64_t block, uint32_t count)
{
    struct io io;
    io_start(&io, dev, DEV_READ, block, count, 0xEE);
    int result = io_wait(&io, dev);
    if (result == 0)
        result = io_fill_of(io.request.data, (size_t)count * BLOCK_BYTES);
    io_finish(&io, dev);
    return result;
}

#endif
