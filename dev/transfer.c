#include "dev/transfer.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Adjacent blocks of a transfer. */
struct transfer_run {
    struct dev_request request;
    struct transfer *transfer;
    uint64_t block;
    uint32_t index; /* of its first block in the buffer */
    uint32_t count;
    uint32_t retried; /* blocks tried alone so far, after the whole run failed */
};

static bool starts_run(const uint64_t *blocks, uint32_t index)
{
    return index == 0 || blocks[index] != blocks[index - 1] + 1;
}

struct transfer *transfer_new(struct volume *volume, const uint64_t *blocks, uint32_t count)
{
    uint32_t run_count = count == 0;
    for (uint32_t i = 0; i < count; i++)
        run_count += starts_run(blocks, i);

    struct transfer *transfer = calloc(1, sizeof(*transfer));
    if (!transfer)
        return NULL;
    *transfer = (struct transfer){
        .data = count > 0 ? aligned_alloc(BLOCK_BYTES, (size_t)count * BLOCK_BYTES) : NULL,
        .count = count,
        .volume = volume,
        .run_count = run_count,
        .runs = calloc(run_count, sizeof(struct transfer_run)),
    };
    if (!transfer->runs || (count > 0 && !transfer->data)) {
        transfer_free(transfer);
        return NULL;
    }
    for (uint32_t i = 0, runs = 0; i < count; i++) {
        if (starts_run(blocks, i))
            transfer->runs[runs++] = (struct transfer_run){.block = blocks[i], .index = i};
        transfer->runs[runs - 1].count++;
    }
    return transfer;
}

static void on_request(struct dev_request *request, int result);

static void submit(struct transfer_run *run, enum dev_opcode opcode, uint32_t skip, uint32_t count)
{
    run->request = (struct dev_request){
        .opcode = opcode,
        .block = run->block + skip,
        .count = count,
        .data = count > 0 ? transfer_block(run->transfer, run->index + skip) : NULL,
        .done = on_request,
        .context = run,
    };
    dev_submit(run->transfer->volume->dev, &run->request);
}

static void on_request(struct dev_request *request, int result)
{
    struct transfer_run *run = request->context;
    struct transfer *transfer = run->transfer;
    assert(transfer->pending > 0 && transfer->volume->transfers > 0);
    const bool reading = request->opcode == DEV_READ;

    if (result < 0 && (!reading || run->retried > 0)) {
        if (reading)
            memset(request->data, 0, BLOCK_BYTES);
        transfer->unreadable += reading;
        if (transfer->result == 0)
            transfer->result = result;
    }
    if (reading && (result < 0 || run->retried > 0) && run->retried < run->count) {
        submit(run, DEV_READ, run->retried++, 1);
        return;
    }
    if (--transfer->pending == 0) {
        transfer->volume->transfers--;
        transfer->done(transfer, transfer->result);
    }
}

void transfer_start(struct transfer *transfer, enum dev_opcode opcode, transfer_done_fn *done,
                    void *context)
{
    assert(transfer->pending == 0);
    assert((opcode == DEV_FLUSH) == (transfer->count == 0));
    transfer->done = done;
    transfer->context = context;
    transfer->result = 0;
    transfer->unreadable = 0;
    transfer->pending = transfer->run_count;
    transfer->volume->transfers++;
    for (uint32_t i = 0; i < transfer->run_count; i++) {
        struct transfer_run *run = &transfer->runs[i];
        run->transfer = transfer;
        run->retried = 0;
        submit(run, opcode, 0, run->count);
    }
}

static void ignore(struct transfer *transfer, int result)
{
    (void)transfer;
    (void)result;
}

int transfer_run(struct transfer *transfer, enum dev_opcode opcode)
{
    transfer_start(transfer, opcode, ignore, NULL);
    while (transfer->pending > 0)
        dev_poll(transfer->volume->dev, true);
    return transfer->result;
}

void transfer_free(struct transfer *transfer)
{
    if (!transfer)
        return;
    assert(transfer->pending == 0);
    free(transfer->data);
    free(transfer->runs);
    free(transfer);
}

int transfer_flush(struct volume *volume)
{
    struct transfer *transfer = transfer_new(volume, NULL, 0);
    const int rc = transfer ? transfer_run(transfer, DEV_FLUSH) : -ENOMEM;
    transfer_free(transfer);
    return rc;
}

int transfer_rewrite(struct volume *volume, uint64_t block, const uint8_t *bytes)
{
    struct transfer *transfer = transfer_new(volume, &block, 1);
    if (!transfer)
        return -ENOMEM;
    memcpy(transfer->data, bytes, BLOCK_BYTES);
    const int rc = transfer_run(transfer, DEV_WRITE_SYNC);
    transfer_free(transfer);
    return rc;
}
