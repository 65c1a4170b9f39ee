/* A queue's shared memory. It starts with well-formed batches, and the input scribbles on it
 * between any two of the daemon's steps. What the daemon keeps must stay within its bounds. */
#include "tests/fuzz/specimen.h"

#include "fs/request.h"
#include "fs/ring.h"

enum {
    DEPTH = 4,
    EDIT_BYTES = 4, /* of one: see specimen_edit */
};

struct memory {
    struct lapsefs_queue_ring ring;
    struct lapsefs_queue_entry entries[DEPTH];
    struct sample {
        struct lapsefs_ioc_batch header;
        struct lapsefs_ioc_op op;
        char path[8];
        int64_t data;
    } samples[DEPTH];
};

struct daemon {
    struct fs fs;
    struct requests requests;
    struct ring ring;
    struct buffer copy;
    uint64_t root;
};

static void fill(struct memory *memory)
{
    static const uint32_t codes[DEPTH] = {LAPSEFS_OP_PUT, LAPSEFS_OP_READ, LAPSEFS_OP_ADD,
                                          LAPSEFS_OP_APPEND};
    *memory = (struct memory){.ring.submitted = DEPTH};
    for (uint32_t i = 0; i < DEPTH; i++) {
        memory->entries[i].at =
            (uint32_t)(offsetof(struct memory, samples) + i * sizeof(struct sample));
        memory->entries[i].size = sizeof(struct sample);
        memory->samples[i] = (struct sample){.header.count = 1,
                                             .op = {.code = codes[i],
                                                    .path_at = offsetof(struct sample, path),
                                                    .data_at = offsetof(struct sample, data),
                                                    .length = sizeof(int64_t)},
                                             .path = "f"};
    }
}

static int attempt(void *context)
{
    return request_perform(context);
}

static void scribble(struct decoder *input, struct memory *memory)
{
    const size_t size = min_u64((uint64_t)EDIT_BYTES * (decode_u8(input) % 4), decoder_left(input));
    struct decoder edits = decoder_make(decode_bytes(input, size), size);
    specimen_edit(&edits, (uint8_t *)memory, sizeof(*memory));
}

static void take(struct daemon *daemon, struct decoder *input, struct memory *memory)
{
    uint8_t *reply = NULL;
    scribble(input, memory);
    int rc = ring_take(&daemon->ring, &daemon->copy, &reply);
    scribble(input, memory);
    if (rc == 0) {
        static const struct request_maker maker = {.copied_bytes = 0};
        struct request request = {.maker = &maker,
                                  .op = {FS_BATCH, .ino = daemon->root, .data = daemon->copy.bytes,
                                         .size = daemon->copy.size},
                                  .requests = &daemon->requests};
        rc = result_errno(fs_wait(&daemon->fs, attempt, &request));
        if (reply < (uint8_t *)memory->samples)
            abort();
        if (request.answer.bytes.size > 0)
            memcpy(reply, request.answer.bytes.bytes, request.answer.bytes.size);
        buffer_free(&request.answer.bytes);
    }
    ring_complete(&daemon->ring, rc);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const struct specimen specimen = specimen_take();
    struct daemon daemon = {.root = specimen.inner_dir};
    struct memory *memory = malloc(sizeof(*memory)); /* so that going past its end is caught */
    struct error error;
    if (!memory)
        abort();
    rig_require(rig_open(&daemon.fs, specimen.sim, &error), &error);
    requests_init(&daemon.requests, &daemon.fs);
    fill(memory);
    ring_init(&daemon.ring, memory, DEPTH, sizeof(*memory));

    for (struct decoder input = decoder_make(data, size); decoder_left(&input) > 0;) {
        scribble(&input, memory);
        const int count = ring_count_submitted(&daemon.ring);
        if (count > DEPTH)
            abort();
        for (int i = 0; i < count; i++)
            take(&daemon, &input, memory);
        ring_doze(&daemon.ring);
        (void)ring_publish(&daemon.ring);
        memory->ring.submitted = daemon.ring.taken + decode_u8(&input) % (DEPTH + 1);
    }
    buffer_free(&daemon.copy);
    free(memory);
    fs_close(&daemon.fs);
    dev_close(sim_dev(specimen.sim));
    return 0;
}
